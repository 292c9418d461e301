//! TLS handshakes and records, with no I/O. No other crate names rustls or aws-lc-rs.
#![doc(hidden)]

mod algorithms;
mod credentials;
mod settings;

pub use algorithms::{Cipher, Group, KeyKind, Version};
pub use credentials::{Authorities, BadIdentity, Identity};
pub use settings::Settings;
