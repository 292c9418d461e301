//! Keys and certificates, made by the `openssl` command.

use std::fs;
use std::sync::OnceLock;

use super::Lab;

/// As `tls.key` names them.
pub const KEY_KINDS: [&str; 5] = ["p256", "p384", "rsa2048", "rsa4096", "ed25519"];

/// The two ends of a [`Network`](super::Network), which every certificate names.
const ADDRESSES: &str = "IP:198.18.0.1,IP:198.18.0.2";

/// Writes `NAME.key`. RSA keys are slow to make, so all tests share one of each size.
fn write_key(lab: &Lab, name: &str, kind: &str) {
    static RSA: [OnceLock<String>; 2] = [const { OnceLock::new() }; 2];
    let make = |algorithm: &str| {
        let line = format!("openssl genpkey -algorithm {algorithm}");
        lab.run(&line).succeeded().stdout
    };
    let rsa = |bits| move || make(&format!("RSA -pkeyopt rsa_keygen_bits:{bits}"));
    let key = match kind {
        "p256" => make("EC -pkeyopt ec_paramgen_curve:P-256"),
        "p384" => make("EC -pkeyopt ec_paramgen_curve:P-384"),
        "rsa2048" => RSA[0].get_or_init(rsa(2048)).clone(),
        "rsa4096" => RSA[1].get_or_init(rsa(4096)).clone(),
        other => make(other),
    };
    fs::write(lab.path(&format!("{name}.key")), key).unwrap();
}

/// The flags of `openssl req` for a certificate of the host `NAME.test`.
fn subject(name: &str) -> String {
    format!("-key {name}.key -subj /CN={name} -addext subjectAltName=DNS:{name}.test,{ADDRESSES}")
}

/// Writes `NAME.key` and `NAME.crt`, as most guides make them: the certificate is marked as a CA's.
pub fn self_signed(lab: &Lab, name: &str) {
    write_key(lab, name, "p256");
    let line = format!("openssl req -x509 {} -out {name}.crt", subject(name));
    lab.run(&line).succeeded();
}

/// Its own certificate is `NAME.crt`.
pub struct Authority<'a> {
    lab: &'a Lab,
    name: &'a str,
}

impl<'a> Authority<'a> {
    pub fn new(lab: &'a Lab, name: &'a str) -> Self {
        self_signed(lab, name);
        let config = format!(
            "[ca]
             default_ca = own
             [own]
             certificate = {name}.crt
             private_key = {name}.key
             database = {name}.index
             new_certs_dir = .
             rand_serial = yes
             default_md = sha256
             copy_extensions = copy
             policy = any
             [any]
             commonName = supplied\n"
        );
        fs::write(lab.path(&format!("{name}.cnf")), config).unwrap();
        fs::write(lab.path(&format!("{name}.index")), "").unwrap();
        Self { lab, name }
    }

    /// Writes `NAME.key`, `NAME.crt` for the host `NAME.test`, and `NAME.pem` with both.
    pub fn issue(&self, name: &str, kind: &str) {
        self.sign(name, kind, "-days 2");
    }

    pub fn issue_expired(&self, name: &str) {
        let dates = "-startdate 20200101000000Z -enddate 20200102000000Z";
        self.sign(name, "p256", dates);
    }

    fn sign(&self, name: &str, kind: &str, dates: &str) {
        let Self { lab, name: own } = self;
        write_key(lab, name, kind);
        for line in [
            format!("req -new {} -out {name}.csr", subject(name)),
            format!("ca -batch -notext -config {own}.cnf {dates} -in {name}.csr -out {name}.crt"),
        ] {
            lab.run(&format!("openssl {line}")).succeeded();
        }
        let path = |extension| lab.path(&format!("{name}.{extension}"));
        let both = ["crt", "key"].map(|it| fs::read(path(it)).unwrap());
        fs::write(path("pem"), both.concat()).unwrap();
    }
}
