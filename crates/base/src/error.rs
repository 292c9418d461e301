//! Why a command could not do its job, sorted by the exit status it gives.

/// A message that names the cause and the cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The peer cannot be reached, so no connection can be established.
    #[error("{0}")]
    Unreachable(String),
    /// Bad flags or a bad scenario.
    #[error("{0}")]
    Usage(String),
    /// The device or the machine is not usable.
    #[error("{0}")]
    Machine(String),
}

impl Error {
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Unreachable(_) => 1,
            Self::Usage(_) => 2,
            Self::Machine(_) => 3,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;
