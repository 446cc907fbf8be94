//! The cache and the pool.
