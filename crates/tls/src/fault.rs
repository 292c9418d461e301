//! Why a connection's TLS failed, in a user's words and as an alert (RFC 8446 section 6).

use std::borrow::Cow;

use rustls::{AlertDescription, CertificateError, Error, PeerIncompatible, PeerMisbehaved};

use super::verifier::webpki_error;

/// An alert's description.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Alert(pub(crate) u8);

impl Alert {
    pub(crate) const CLOSE_NOTIFY: Self = Self(0);
    pub(crate) const UNEXPECTED_MESSAGE: Self = Self(10);
    pub(crate) const BAD_RECORD_MAC: Self = Self(20);
    pub(crate) const RECORD_OVERFLOW: Self = Self(22);
    pub(crate) const ILLEGAL_PARAMETER: Self = Self(47);
    pub(crate) const DECODE_ERROR: Self = Self(50);
    pub(crate) const USER_CANCELED: Self = Self(90);
    pub(crate) const NO_RENEGOTIATION: Self = Self(100);

    pub fn name(self) -> Cow<'static, str> {
        Cow::Borrowed(match self.0 {
            0 => "close_notify",
            10 => "unexpected_message",
            20 => "bad_record_mac",
            22 => "record_overflow",
            40 => "handshake_failure",
            42 => "bad_certificate",
            43 => "unsupported_certificate",
            44 => "certificate_revoked",
            45 => "certificate_expired",
            46 => "certificate_unknown",
            47 => "illegal_parameter",
            48 => "unknown_ca",
            49 => "access_denied",
            50 => "decode_error",
            51 => "decrypt_error",
            70 => "protocol_version",
            71 => "insufficient_security",
            80 => "internal_error",
            86 => "inappropriate_fallback",
            90 => "user_canceled",
            100 => "no_renegotiation",
            109 => "missing_extension",
            110 => "unsupported_extension",
            112 => "unrecognized_name",
            113 => "bad_certificate_status_response",
            115 => "unknown_psk_identity",
            116 => "certificate_required",
            120 => "no_application_protocol",
            other => return format!("alert_{other}").into(),
        })
    }

    /// What a peer that sends it most likely means.
    fn meaning(self) -> Option<&'static str> {
        Some(match self.0 {
            20 => "a record was changed on its way there",
            40 | 71 => {
                "it has no cipher suite, group or kind of key in common with this side, or wants a \
                 client certificate"
            }
            42..=46 | 48 => "it does not accept this side's certificate",
            70 => "it has no version of TLS in common with this side",
            112 => "it does not serve the name that it was given, or wants one",
            116 => "it wants a client certificate",
            120 => "it has no ALPN protocol in common with this side",
            _ => return None,
        })
    }
}

impl From<AlertDescription> for Alert {
    fn from(description: AlertDescription) -> Self {
        Self(description.into())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// The peer's fatal alert, or the one that this side answers with.
    pub received: Option<Alert>,
    pub sent: Option<Alert>,
    /// This side does not accept the peer's certificate, or was shown none.
    pub is_certificate: bool,
    /// A clause, with no secret and no control character.
    pub cause: Cow<'static, str>,
}

pub(crate) const CHANGED: &str =
    "a record failed authentication, so its bytes were changed on their way";
pub(crate) const OVERSIZED: &str = "the peer sent a record that is longer than TLS allows";

impl Fault {
    #[cold]
    pub(crate) fn new(sent: Option<Alert>, cause: impl Into<Cow<'static, str>>) -> Box<Self> {
        Box::new(Self {
            received: None,
            sent,
            is_certificate: false,
            cause: cause.into(),
        })
    }

    #[cold]
    pub(crate) fn received(alert: Alert) -> Box<Self> {
        let meaning = alert.meaning().map(|it| format!(", so {it}"));
        let (name, meaning) = (alert.name(), meaning.unwrap_or_default());
        let mut fault = Self::new(None, format!("the peer sent the alert {name}{meaning}"));
        fault.received = Some(alert);
        fault
    }

    /// The peer's stream began with `bytes`, which are no record.
    #[cold]
    pub fn not_tls(bytes: &[u8]) -> Box<Self> {
        let line = bytes.split(|it| b"\r\n".contains(it)).next().unwrap_or(&[]);
        let has = |text: &[u8]| line.windows(text.len()).any(|it| it == text);
        let cause = match line.starts_with(b"HTTP/") || has(b" HTTP/") || line.starts_with(b"GET ")
        {
            true => "the peer speaks plain HTTP, and not TLS".into(),
            false => format!(
                "the peer does not speak TLS: it began with `{}`",
                bytes[..bytes.len().min(24)].escape_ascii()
            ),
        };
        Self::new(None, cause)
    }

    /// `reply` is what rustls answers `error` with.
    #[cold]
    pub(crate) fn of_handshake(error: Error, reply: &[u8]) -> Box<Self> {
        if let Error::AlertReceived(description) = error {
            return Self::received(description.into());
        }
        let sent = match *reply {
            [] => None,
            [.., 21, 3, _, 0, 2, 2, description] => Some(Alert(description)),
            _ => Some(encrypted_alert_for(&error).into()),
        };
        let mut fault = Self::new(sent, cause_of(&error));
        fault.is_certificate = matches!(
            error,
            Error::InvalidCertificate(_) | Error::NoCertificatesPresented
        );
        fault
    }
}

/// rustls does not say which alert it has sealed, but that follows from the error.
fn encrypted_alert_for(error: &Error) -> AlertDescription {
    use PeerMisbehaved::{
        IllegalMiddleboxChangeCipherSpec, KeyEpochWithPendingFragment, UnsolicitedCertExtension,
        UnsolicitedEncryptedExtension,
    };
    match error {
        Error::InvalidCertificate(it) => it.clone().into(),
        Error::InvalidMessage(it) => (*it).into(),
        Error::NoCertificatesPresented => AlertDescription::CertificateRequired,
        Error::DecryptError => AlertDescription::BadRecordMac,
        Error::PeerSentOversizedRecord => AlertDescription::RecordOverflow,
        Error::NoApplicationProtocol => AlertDescription::NoApplicationProtocol,
        Error::InappropriateMessage { .. }
        | Error::InappropriateHandshakeMessage { .. }
        | Error::PeerMisbehaved(IllegalMiddleboxChangeCipherSpec | KeyEpochWithPendingFragment) => {
            AlertDescription::UnexpectedMessage
        }
        Error::PeerMisbehaved(UnsolicitedCertExtension | UnsolicitedEncryptedExtension) => {
            AlertDescription::UnsupportedExtension
        }
        Error::PeerMisbehaved(_) => AlertDescription::IllegalParameter,
        _ => AlertDescription::HandshakeFailure,
    }
}

fn cause_of(error: &Error) -> String {
    use PeerIncompatible::{
        NoCipherSuitesInCommon, NoKxGroupsInCommon, NoSignatureSchemesInCommon,
        ServerDoesNotSupportTls12Or13, ServerTlsVersionIsDisabledByOurConfig,
        SignatureAlgorithmsExtensionRequired, SupportedVersionsExtensionRequired, Tls12NotOffered,
        Tls12NotOfferedOrEnabled,
    };
    let none_in_common = |what| format!("the peer has no {what} in common with this side");
    let text = match error {
        Error::PeerIncompatible(NoCipherSuitesInCommon) => none_in_common("cipher suite"),
        Error::PeerIncompatible(NoKxGroupsInCommon) => none_in_common("key exchange or group"),
        Error::PeerIncompatible(NoSignatureSchemesInCommon) => none_in_common("kind of key"),
        Error::PeerIncompatible(
            ServerDoesNotSupportTls12Or13
            | ServerTlsVersionIsDisabledByOurConfig
            | SignatureAlgorithmsExtensionRequired
            | SupportedVersionsExtensionRequired
            | Tls12NotOffered
            | Tls12NotOfferedOrEnabled,
        ) => none_in_common("version of TLS"),
        Error::NoApplicationProtocol => none_in_common("ALPN protocol"),
        Error::NoCertificatesPresented => "the peer showed no certificate".into(),
        Error::InvalidCertificate(it) => format!("the peer's certificate {}", flaw_of(it)),
        Error::DecryptError => CHANGED.into(),
        Error::PeerSentOversizedRecord => OVERSIZED.into(),
        other => format!("the handshake failed: {other}"),
    };
    // A certificate's names are the peer's text.
    let printable = text.chars().map(|it| match it {
        ' '..='~' => it,
        _ => '?',
    });
    printable.take(400).collect()
}

fn flaw_of(error: &CertificateError) -> String {
    use CertificateError::{
        BadSignature, Expired, ExpiredContext, InvalidPurpose, InvalidPurposeContext,
        NotValidForNameContext, NotValidYet, NotValidYetContext, UnknownIssuer,
    };
    match (error, webpki_error(error)) {
        (UnknownIssuer, _) => "is from an unknown authority, which is not in `tls.ca_file`".into(),
        (Expired | ExpiredContext { .. }, _) => "has expired".into(),
        (NotValidYet | NotValidYetContext { .. }, _) => "is not valid yet".into(),
        (BadSignature, _) => "has a bad signature, or its key did not sign the handshake".into(),
        (InvalidPurpose | InvalidPurposeContext { .. }, _) => {
            "is not meant for the peer's role, by its extended key usage".into()
        }
        (
            NotValidForNameContext {
                expected,
                presented,
            },
            _,
        ) => {
            let bare = |it: &String| {
                let inner = it.split_once('(').map_or(it.as_str(), |it| it.1);
                inner.trim_matches(['"', ')']).to_owned()
            };
            let names = match presented.iter().map(bare).collect::<Vec<_>>().join(", ") {
                names if names.is_empty() => "it has no subjectAltName".into(),
                names => format!("it is for {names}"),
            };
            let expected = expected.to_str();
            format!("is not for the name {expected}: {names} (see `tls.server_name`)")
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            "is itself an unknown authority, which is not in `tls.ca_file`".into()
        }
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "is not X.509 version 3, so it cannot be verified".into()
        }
        (other, _) => format!("is not valid: {other}"),
    }
}
