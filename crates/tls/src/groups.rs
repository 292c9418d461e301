//! Makes a handshake use the client's first group that the server has.
//!
//! rustls would choose the strongest, so that a test would pay for ML-KEM or P-384, and for a second
//! ClientHello, without having asked for them.

use std::sync::Arc;

use rustls::client::{KeyShareSelection, KeyShareSelector};
use rustls::crypto::SupportedKxGroup;
use rustls::server::Acceptor;
use rustls::{Error, ServerConfig};

use super::algorithms::{Group, Version};
use super::key_log::Secrets;
use super::settings::Settings;

/// A client sends one key share: for the group that its target last chose, or else for its first.
#[derive(Debug)]
pub(crate) struct FirstShare;

impl KeyShareSelector for FirstShare {
    fn select_key_shares(
        &self,
        hint: Option<usize>,
        _: &[&'static dyn SupportedKxGroup],
    ) -> KeyShareSelection {
        KeyShareSelection::new().with(hint.unwrap_or(0))
    }
}

/// A server's configurations, which differ only in their groups.
#[derive(Debug)]
pub(crate) struct Servers {
    with_all: Arc<ServerConfig>,
    /// For a client that prefers each. There are none where it has only one.
    by_group: Vec<(Group, Arc<ServerConfig>)>,
}

impl Servers {
    pub fn new(
        settings: &Settings,
        make: impl Fn(&[Group]) -> Result<ServerConfig, Error>,
    ) -> Result<Self, Error> {
        let (with_all, mut by_group) = (Arc::new(make(&settings.groups)?), Vec::new());
        let has_tls13 = settings.versions().any(|it| it == Version::Tls13);
        for &group in settings.groups.iter().filter(|_| settings.groups.len() > 1) {
            match group {
                // It is the strongest, and a client of TLS 1.2 needs another.
                Group::X25519MlKem768 => {
                    by_group.extend(has_tls13.then(|| (group, with_all.clone())))
                }
                _ => by_group.push((group, make(&[group])?.into())),
            }
        }
        Ok(Self { with_all, by_group })
    }

    pub fn logging_to(&self, secrets: &Arc<Secrets>) -> Self {
        let own = |shared: &ServerConfig| {
            let mut own = shared.clone();
            own.key_log = secrets.clone();
            Arc::new(own)
        };
        Self {
            with_all: own(&self.with_all),
            by_group: self.by_group.iter().map(|it| (it.0, own(&it.1))).collect(),
        }
    }

    /// For a client whose stream begins with `hello`.
    pub fn choose(&self, hello: &[u8]) -> Arc<ServerConfig> {
        self.preferred(hello).unwrap_or(&self.with_all).clone()
    }

    fn preferred(&self, mut hello: &[u8]) -> Option<&Arc<ServerConfig>> {
        self.by_group.first()?;
        let mut acceptor = Acceptor::default();
        acceptor.read_tls(&mut hello).ok()?;
        let accepted = acceptor.accept().ok()??;
        let hello = accepted.client_hello();
        let mut offered = hello.named_groups()?.iter().filter_map(|it| Group::of(*it));
        offered.find_map(|group| Some(&self.by_group.iter().find(|it| it.0 == group)?.1))
    }
}
