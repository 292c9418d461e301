//! A population's settings, made ready for a run and then for each of its workers.

use std::sync::Arc;

use freshet_base::error::{Error, Result};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};

use super::algorithms::Version;
use super::groups::{FirstShare, Servers};
use super::key_log::{KeyLogFile, Secrets};
use super::sessions::Sessions;
use super::settings::Settings;
use super::{self_signed, verifier};

/// Sessions of TLS 1.2 that a server keeps for clients that take no tickets.
const MOST_SESSIONS: usize = 1 << 14;

#[derive(Debug)]
pub(crate) enum Side {
    Client(Arc<ClientConfig>),
    Server(Servers),
}

/// What a population's workers share.
#[derive(Debug)]
pub struct Config {
    settings: Arc<Settings>,
    side: Side,
    key_log: Option<Arc<KeyLogFile>>,
}

/// One worker's side of a population's connections.
#[derive(Debug)]
pub struct Endpoint {
    pub settings: Arc<Settings>,
    pub(crate) side: Side,
    pub(crate) secrets: Arc<Secrets>,
    /// A client's, if it resumes.
    pub(crate) sessions: Option<Arc<Sessions>>,
}

impl Config {
    /// It opens the key log, and makes a server's certificate if it has none.
    pub fn new(settings: &Arc<Settings>, is_client: bool) -> Result<Self> {
        let provider = Arc::new(CryptoProvider {
            cipher_suites: settings.ciphers.iter().map(|it| it.suite()).collect(),
            kx_groups: settings.groups.iter().map(|it| it.supported()).collect(),
            ..aws_lc_rs::default_provider()
        });
        let side = match is_client {
            true => client(settings, &provider).map(|it| Side::Client(it.into())),
            false => servers(settings, &provider).map(Side::Server),
        };
        let key_log = settings.keylog.as_deref().map(KeyLogFile::open);
        Ok(Self {
            settings: settings.clone(),
            side: side.map_err(|error| Error::Usage(format!("cannot set up TLS: {error}")))?,
            key_log: key_log.transpose().map_err(Error::Usage)?.map(Arc::new),
        })
    }

    /// Call it on the worker's thread, whose random generator it seeds.
    pub fn endpoint(&self) -> Endpoint {
        _ = ::aws_lc_rs::rand::fill(&mut [0]);
        let secrets = Arc::new(Secrets::new(self.key_log.clone()));
        let mut sessions = None;
        let side = match &self.side {
            Side::Client(shared) => {
                let mut own = ClientConfig::clone(shared);
                own.key_log = secrets.clone();
                if self.settings.resumption {
                    let store: &Arc<Sessions> = sessions.insert(Arc::default());
                    own.resumption = Resumption::store(store.clone());
                }
                Side::Client(own.into())
            }
            Side::Server(shared) => Side::Server(shared.logging_to(&secrets)),
        };
        Endpoint {
            settings: self.settings.clone(),
            side,
            secrets,
            sessions,
        }
    }
}

impl Endpoint {
    #[inline]
    pub fn is_client(&self) -> bool {
        matches!(self.side, Side::Client(_))
    }

    /// Why the key log lacks some lines.
    pub fn key_log_error(&self) -> Option<&String> {
        self.secrets.file.as_ref()?.error.get()
    }
}

fn versions(settings: &Settings) -> Vec<&'static rustls::SupportedProtocolVersion> {
    settings.versions().map(Version::supported).collect()
}

fn protocols(settings: &Settings) -> Vec<Vec<u8>> {
    (settings.alpn.iter().map(|it| it.as_bytes().into())).collect()
}

fn client(
    settings: &Settings,
    provider: &Arc<CryptoProvider>,
) -> std::result::Result<ClientConfig, rustls::Error> {
    let verifier = verifier::of_servers(settings.authorities.as_ref(), provider)?;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions(settings))?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match &settings.identity {
        Some(own) => builder
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own.certified.clone()))),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = protocols(settings);
    config.kx_selector = &FirstShare;
    config.resumption = Resumption::disabled();
    config.enable_secret_extraction = true;
    Ok(config)
}

fn servers(
    settings: &Settings,
    provider: &Arc<CryptoProvider>,
) -> std::result::Result<Servers, rustls::Error> {
    let own = match &settings.identity {
        Some(own) => own.certified.clone(),
        None => self_signed::make(settings.key, settings.server_name.as_deref(), provider)?.into(),
    };
    let verifier = verifier::of_clients(settings.authorities.as_ref(), provider)?;
    let memory = match settings.resumption {
        true => Some((
            aws_lc_rs::Ticketer::new()?,
            ServerSessionMemoryCache::new(MOST_SESSIONS),
        )),
        false => None,
    };
    Servers::new(settings, |groups| {
        let provider = CryptoProvider {
            kx_groups: groups.iter().map(|it| it.supported()).collect(),
            ..CryptoProvider::clone(provider)
        };
        let mut config = ServerConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&versions(settings))?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own.clone())));
        config.alpn_protocols = protocols(settings);
        config.enable_secret_extraction = true;
        if let Some((ticketer, sessions)) = memory.clone() {
            (config.ticketer, config.session_storage) = (ticketer, sessions);
        } else {
            config.send_tls13_tickets = 0;
            config.session_storage = Arc::new(NoServerSessionStorage {});
        }
        Ok(config)
    })
}
