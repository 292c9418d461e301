//! Which of a peer's certificates are accepted.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::credentials::Authorities;

type Signed = Result<HandshakeSignatureValid, Error>;

pub(crate) fn of_servers(
    authorities: Option<&Authorities>,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ServerCertVerifier>, Error> {
    let Some(authorities) = authorities else {
        let schemes = provider.signature_verification_algorithms;
        return Ok(Arc::new(Unverified(schemes.supported_schemes())));
    };
    let chains = WebPkiServerVerifier::builder_with_provider(roots(authorities)?, provider.clone());
    Ok(Arc::new(Trusting::<dyn ServerCertVerifier> {
        chains: chains.build().map_err(general)?,
        authorities: authorities.clone(),
    }))
}

pub(crate) fn of_clients(
    authorities: Option<&Authorities>,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, Error> {
    let Some(authorities) = authorities else {
        return Ok(WebPkiClientVerifier::no_client_auth());
    };
    let chains = WebPkiClientVerifier::builder_with_provider(roots(authorities)?, provider.clone());
    Ok(Arc::new(Trusting {
        chains: chains.build().map_err(general)?,
        authorities: authorities.clone(),
    }))
}

pub(crate) fn general(error: impl ToString) -> Error {
    Error::General(error.to_string())
}

fn roots(authorities: &Authorities) -> Result<Arc<RootCertStore>, Error> {
    let mut store = RootCertStore::empty();
    (authorities.certificates.iter()).try_for_each(|it| store.add(it.clone()))?;
    Ok(store.into())
}

pub(crate) fn webpki_error(error: &CertificateError) -> Option<&webpki::Error> {
    match error {
        CertificateError::Other(other) => other.0.downcast_ref(),
        _ => None,
    }
}

/// Accepts a chain from one of its authorities, or such an authority's own certificate, which is what
/// `openssl req -x509` makes.
#[derive(Debug)]
struct Trusting<V: ?Sized> {
    chains: Arc<V>,
    authorities: Authorities,
}

impl<V: ?Sized> Trusting<V> {
    /// Its dates have been checked by the time that `error` is found.
    fn excuses(&self, error: &Error, certificate: &CertificateDer) -> bool {
        matches!(error, Error::InvalidCertificate(it)
            if webpki_error(it) == Some(&webpki::Error::CaUsedAsEndEntity))
            && self.authorities.certificates.contains(certificate)
    }
}

/// What both verifiers leave to `chains`.
macro_rules! signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            (self.chains).verify_tls12_signature(message, certificate, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            (self.chains).verify_tls13_signature(message, certificate, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.chains.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Trusting<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.chains.verify_server_cert(own, rest, name, ocsp, now) {
            Err(error) if self.excuses(&error, own) => {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    signatures!();
}

impl ClientCertVerifier for Trusting<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.chains.verify_client_cert(own, rest, now) {
            Err(error) if self.excuses(&error, own) => Ok(ClientCertVerified::assertion()),
            result => result,
        }
    }

    signatures!();
}

/// Accepts any certificate and any signature, so that a device with an old or odd one can be tested.
#[derive(Debug)]
struct Unverified(Vec<SignatureScheme>);

impl ServerCertVerifier for Unverified {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
