//! TLS handshakes and records, with no I/O. No other crate names rustls or aws-lc-rs.
//!
//! [`Settings`] become a [`Config`] for a run, and that an [`Endpoint`] for each worker. For a connection:
//!
//! 1. [`Handshake::begin`], and [`Handshake::read`] for each record until it is finished.
//! 2. [`Handshake::finish`] drops rustls, and leaves a [`Channel`] of about 220 bytes.
//! 3. [`Channel::open`] for each record that arrives, and [`Channel::seal`] for each that is sent.
#![doc(hidden)]

mod algorithms;
mod channel;
mod config;
mod credentials;
mod fault;
mod groups;
mod handshake;
mod key_log;
pub mod record;
mod self_signed;
mod sessions;
mod settings;
mod verifier;

pub use algorithms::{Cipher, Group, KeyKind, Version};
pub use channel::{Cached, Channel, Content, Control};
pub use config::{Config, Endpoint};
pub use credentials::{Authorities, BadIdentity, Identity};
pub use fault::{Alert, Fault};
pub use handshake::{Agreed, Handshake};
pub use settings::Settings;

#[cfg(test)]
mod tests;
