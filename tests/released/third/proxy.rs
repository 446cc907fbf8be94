//! The proxy and the Pingora adapter.
