//! What the libraries do on one core with no network, for `scripts/bench tls` to compare freshet with.
//!
//! `handshakes` prints the full handshakes per second of rustls's server, and then of its client, which
//! verifies a certificate. `cipher` prints the bits per second at which AES-128-GCM seals whole records.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const SAMPLE: Duration = Duration::from_secs(2);
const NAME: &str = "bare.test";

fn configs() -> Result<(Arc<ClientConfig>, Arc<ServerConfig>)> {
    let provider = Arc::new(CryptoProvider {
        cipher_suites: vec![cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![kx_group::SECP256R1],
        ..default_provider()
    });
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let own = rcgen::CertificateParams::new([NAME.into()])?.self_signed(&pair)?;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(own.der().clone())?;
    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    client.resumption = Resumption::disabled();
    let key = PrivatePkcs8KeyDer::from(pair.serialize_der());
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(vec![own.into()], key.into())?;
    server.send_tls13_tickets = 0;
    Ok((client.into(), server.into()))
}

fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *total += start.elapsed();
    result
}

/// Reads all that is on the `wire`, and leaves its answer there.
fn answer(side: &mut Connection, wire: &mut Vec<u8>) -> Result<()> {
    let mut rest = &wire[..];
    while !rest.is_empty() {
        side.read_tls(&mut rest)?;
        side.process_new_packets()?;
    }
    wire.clear();
    while side.wants_write() {
        side.write_tls(wire)?;
    }
    Ok(())
}

fn handshakes() -> Result<()> {
    let (client, server) = configs()?;
    let ([mut asking, mut serving], mut count, mut wire) = ([Duration::ZERO; 2], 0.0, Vec::new());
    while asking + serving < SAMPLE {
        let name = NAME.try_into()?;
        let mut near = timed(&mut asking, || ClientConnection::new(client.clone(), name))?.into();
        let mut far: Connection =
            timed(&mut serving, || ServerConnection::new(server.clone()))?.into();
        while far.is_handshaking() {
            timed(&mut asking, || answer(&mut near, &mut wire))?;
            timed(&mut serving, || answer(&mut far, &mut wire))?;
        }
        timed(&mut asking, || drop(near));
        timed(&mut serving, || drop(far));
        count += 1.0;
    }
    println!(
        "{} {}",
        count / serving.as_secs_f64(),
        count / asking.as_secs_f64()
    );
    Ok(())
}

fn cipher() -> Result<()> {
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[7; 16])?);
    let mut room = vec![0; 1 << 15];
    let aligned = room.as_ptr().align_offset(64);
    let (record, mut count, start) = (&mut room[aligned..][..1 << 14], 0u128, Instant::now());
    while count % 1024 != 0 || start.elapsed() < SAMPLE {
        let nonce = Nonce::try_assume_unique_for_key(&count.to_le_bytes()[..12])?;
        _ = black_box(key.seal_in_place_separate_tag(nonce, Aad::from([0; 5]), record)?);
        count += 1;
    }
    println!(
        "{}",
        (8 * count * record.len() as u128) as f64 / start.elapsed().as_secs_f64()
    );
    Ok(())
}

fn main() -> Result<()> {
    let asks_for = |name| std::env::args().any(|it| it == name);
    if !asks_for("cipher") {
        handshakes()?;
    }
    if !asks_for("handshakes") {
        cipher()?;
    }
    Ok(())
}
