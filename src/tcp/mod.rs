//! One TCP connection, with no I/O.

pub mod config;

pub use config::Config;
