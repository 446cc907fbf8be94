//! The Che approximation.
