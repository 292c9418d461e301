//! Files as the `openssl` command makes them, and as people then treat them.

use std::fs;
use std::process::Command;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;
use tempfile::TempDir;

use super::*;

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

struct Folder(TempDir);

impl Folder {
    /// With `a.crt` and `a.key`, of a kind as `openssl req -newkey` takes it.
    fn new(kind: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.self_signed("a", kind);
        folder
    }

    fn self_signed(&self, name: &str, kind: &str) {
        self.openssl(&format!(
            "req -x509 -nodes -newkey {kind} -subj /CN={name} -keyout {name}.key -out {name}.crt"
        ));
    }

    /// Makes `leaf.crt`, which `a` has signed.
    fn leaf(&self) {
        self.openssl(&format!(
            "req -nodes -newkey {P256} -subj /CN=leaf -keyout leaf.key -out leaf.csr"
        ));
        self.openssl("x509 -req -in leaf.csr -CA a.crt -CAkey a.key -set_serial 2 -out leaf.crt");
    }

    #[track_caller]
    fn openssl(&self, args: &str) {
        let mut command = Command::new("openssl");
        let ended = command.args(args.split(' ')).current_dir(&self.0).output();
        let ended = ended.expect("these tests need the openssl command");
        assert!(
            ended.status.success(),
            "{args}: {}",
            String::from_utf8_lossy(&ended.stderr)
        );
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Those files, one after another.
    fn text(&self, names: &str) -> String {
        String::from_utf8(names.split(' ').flat_map(|it| self.bytes(it)).collect()).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn load(&self, cert: &str, key: &str) -> Result<Identity, BadIdentity> {
        Identity::load(&self.path(cert), &self.path(key))
    }

    /// The DER of the certificates with these names.
    fn chain(&self, names: &[&str]) -> Vec<CertificateDer<'static>> {
        let der = |name| {
            self.openssl(&format!("x509 -in {name}.crt -outform DER -out {name}.der"));
            self.bytes(&format!("{name}.der")).into()
        };
        names.iter().map(der).collect()
    }

    #[track_caller]
    fn assert_bad_key(&self, cert: &str, key: &str, wanted: &str) {
        match self.load(cert, key) {
            Err(BadIdentity::Key(problem)) if problem.contains(wanted) => {}
            other => panic!("no `{wanted}` in {other:?}"),
        }
    }

    #[track_caller]
    fn assert_bad_certificate(&self, cert: &str, key: &str, wanted: &str) {
        match self.load(cert, key) {
            Err(BadIdentity::Certificate(problem)) if problem.contains(wanted) => {}
            other => panic!("no `{wanted}` in {other:?}"),
        }
    }
}

#[test]
fn each_kind_of_key_loads_in_each_of_its_forms() {
    for (kind, own_form) in [
        ("rsa:2048", Some("rsa -traditional")),
        (P256, Some("ec")),
        ("ec -pkeyopt ec_paramgen_curve:P-384", Some("ec")),
        ("ec -pkeyopt ec_paramgen_curve:P-521", Some("ec -no_public")),
        ("ed25519", None),
    ] {
        let folder = Folder::new(kind);
        let chain = folder.chain(&["a"]);
        for form in own_form.into_iter().chain(["pkcs8 -topk8 -nocrypt"]) {
            for (encoding, cert) in [("PEM", "a.crt"), ("DER", "a.der")] {
                folder.openssl(&format!("{form} -in a.key -outform {encoding} -out key"));
                let identity = folder.load(cert, "key").expect(form);
                assert_eq!(identity.certified.cert, chain);
                assert_eq!(identity.is_rsa(), kind == "rsa:2048");
            }
        }
    }
}

#[test]
fn what_openssl_writes_around_a_key_or_a_certificate_is_passed_over() {
    let folder = Folder::new(P256);
    folder.openssl("ecparam -name prime256v1 -genkey -out b.key");
    assert!(folder.text("b.key").starts_with("-----BEGIN EC PARAMETERS"));
    folder.openssl("req -x509 -key b.key -subj /CN=b -text -out b.crt");
    folder.openssl("x509 -in b.crt -addtrust serverAuth -out trusted");
    folder.openssl("pkcs12 -export -in b.crt -inkey b.key -passout pass:x -out b.p12");
    folder.openssl("pkcs12 -nodes -in b.p12 -passin pass:x -out bag");
    let chain = folder.chain(&["b"]);
    for (cert, key) in [("b.crt", "b.key"), ("trusted", "b.key"), ("bag", "bag")] {
        assert_eq!(folder.load(cert, key).unwrap().certified.cert, chain);
    }
}

#[test]
fn a_chain_and_its_key_load_however_they_were_saved() {
    let folder = Folder::new(P256);
    folder.leaf();
    let chain = folder.chain(&["leaf", "a"]);
    let text = folder.text("leaf.crt a.crt leaf.key");
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    folder.openssl("pkey -in leaf.key -outform DER -out key.der");
    let der = ["leaf.der", "a.der", "key.der"]
        .map(|it| folder.bytes(it))
        .concat();
    let texts = [
        folder.text("leaf.key leaf.crt a.crt"),
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        text.replace('\n', " \n\n    "),
        text.replace('\n', " "),
        text.replace('\n', ""),
        text.replace(' ', "\u{a0}"),
        format!("\u{feff}{text}\u{1a}"),
        format!("0 s:CN = caf\u{e9}\n{text}---\nServer certificate\n"),
    ];
    for (index, bytes) in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16, der])
        .enumerate()
    {
        folder.write("all", bytes);
        let loaded = folder
            .load("all", "all")
            .map(|it| it.certified.cert.clone());
        assert_eq!(loaded.as_ref(), Ok(&chain), "{index}");
        let authorities = Authorities::load(&folder.path("all")).unwrap();
        assert_eq!(*authorities.certificates, chain, "{index}");
    }
}

#[test]
fn a_certificate_of_version_1_is_an_identity_and_an_authority() {
    let folder = Folder::new(P256);
    folder.leaf();
    // Later releases of OpenSSL make only version 3, so its fields are taken out here.
    let chain = folder.chain(&["leaf"]);
    let parts = der::Value::split(&chain[0]).unwrap().0.fields();
    let sequence = |fields: &[&[u8]]| {
        let content = fields.concat();
        let len = (content.len() as u16).to_be_bytes();
        let len = if len[0] == 0 {
            &[0x81, len[1]][..]
        } else {
            &[0x82, len[0], len[1]]
        };
        [&[der::SEQUENCE], len, &content].concat()
    };
    let fields = parts[0]
        .fields()
        .into_iter()
        .filter(|it| it.tag < der::FIRST_OPTION);
    let body = sequence(&fields.map(|it| it.whole).collect::<Vec<_>>());
    folder.write("old", sequence(&[&body, parts[1].whole, parts[2].whole]));
    folder.openssl("x509 -inform DER -in old -text -out old.crt");
    assert!(folder.text("old.crt").contains("Version: 1 "));

    folder.load("old.crt", "leaf.key").unwrap();
    folder.assert_bad_key("old.crt", "a.key", "does not fit the certificate");
    Authorities::load(&folder.path("old.crt")).unwrap();
}

#[test]
fn files_that_do_not_go_together_are_told_apart() {
    let folder = Folder::new(P256);
    folder.leaf();
    folder.write("upside-down", folder.text("a.crt leaf.crt"));
    folder.write("keys", folder.text("a.key leaf.key"));
    folder.assert_bad_key("a.crt", "leaf.key", "does not fit the certificate");
    folder.assert_bad_certificate("upside-down", "leaf.key", "the key fits its certificate 2");
    folder.assert_bad_certificate("a.key", "a.crt", "the certificate and the key are swapped");
    folder.assert_bad_certificate("a.key", "a.key", "holds no certificate, but a private key");
    folder.assert_bad_key("a.crt", "a.crt", "give its key too");
    folder.assert_bad_key(
        "a.crt",
        "leaf.crt",
        "holds no private key, but a certificate",
    );
    folder.assert_bad_key("a.crt", "keys", "holds 2 private keys");
}

#[test]
fn an_encrypted_key_is_called_that() {
    let folder = Folder::new(P256);
    for form in ["pkcs8 -topk8", "pkcs8 -topk8 -outform DER", "ec -aes128"] {
        folder.openssl(&format!("{form} -in a.key -passout pass:secret -out key"));
        folder.assert_bad_key("a.crt", "key", "is encrypted");
    }
    assert!(folder.text("key").contains("Proc-Type"));
}

#[test]
fn another_kind_of_file_is_named() {
    let folder = Folder::new("rsa:2048");
    folder.write("index", "");
    folder.write(
        "ca.cnf",
        "[ca]\ndefault_ca = a\n[a]\ndatabase = index\ndefault_md = sha256\n",
    );
    folder.openssl("ca -gencrl -config ca.cnf -cert a.crt -keyfile a.key -crldays 1 -out crl");
    let mut cases = vec![(
        "pkcs12 -export -in a.crt -inkey a.key -passout pass:x".to_string(),
        "but a PKCS#12 bundle: convert it",
    )];
    for (command, wanted) in [
        ("pkey -in a.key -pubout", "but a public key"),
        ("rsa -in a.key -RSAPublicKey_out", "but a public key"),
        (
            "req -new -key a.key -subj /CN=a",
            "but a certificate request",
        ),
        ("crl2pkcs7 -nocrl -certfile a.crt", "but a PKCS#7 bundle"),
        ("crl -in crl", "but a revocation list"),
    ] {
        cases.extend(["PEM", "DER"].map(|it| (format!("{command} -outform {it}"), wanted)));
    }
    for (command, wanted) in cases {
        folder.openssl(&format!("{command} -out other"));
        folder.assert_bad_certificate("other", "a.key", wanted);
        folder.assert_bad_key("a.crt", "other", wanted);
        assert!(
            Authorities::load(&folder.path("other"))
                .unwrap_err()
                .contains(wanted)
        );
    }
}

#[test]
fn a_key_that_is_not_supported_is_named_in_each_form() {
    let folder = Folder::new(P256);
    folder.openssl("dsaparam -out dsa 1024");
    for (kind, wanted) in [
        (
            "rsa:1024",
            "an RSA key of 1024 bits, which is not supported",
        ),
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "secp256k1"),
        (
            "ec -pkeyopt ec_paramgen_curve:brainpoolP256r1",
            "an uncommon curve",
        ),
        (
            &format!("{P256} -pkeyopt ec_param_enc:explicit"),
            "explicit parameters",
        ),
        ("dsa:dsa", "a DSA key"),
        ("ed448", "an Ed448 key"),
        ("rsa-pss", "RSA-PSS"),
    ] {
        folder.self_signed("b", kind);
        folder.assert_bad_key("b.crt", "b.key", wanted);
        if !["ed448", "rsa-pss"].contains(&kind) {
            folder.openssl("pkey -traditional -in b.key -out key");
            folder.assert_bad_key("b.crt", "key", wanted);
        }
    }
    folder.openssl("ec -in a.key -conv_form compressed -out b.key");
    folder.openssl("req -x509 -key b.key -subj /CN=b -out b.crt");
    folder.assert_bad_certificate("b.crt", "a.key", "a compressed point");
}

#[test]
fn a_file_that_is_not_whole_is_refused() {
    let folder = Folder::new(P256);
    let (pem, der) = (folder.text("a.crt a.crt"), folder.chain(&["a"]).remove(0));
    let without = |line| {
        let kept = pem.lines().enumerate().filter(|it| it.0 != line);
        kept.map(|it| it.1)
            .collect::<Vec<_>>()
            .join("\n")
            .into_bytes()
    };
    for (bytes, wanted) in [
        (vec![], "is empty"),
        ("\u{feff}\r\n".into(), "is empty"),
        ("0 is not a key".into(), "is neither DER nor PEM"),
        (
            pem[..pem.len() - 40].into(),
            "its PEM block 2 has no END line",
        ),
        (without(0), "a PEM block has no BEGIN line"),
        (without(2), "is damaged in its PEM block 1"),
        (der[..der.len() - 1].into(), "is DER that is cut short"),
        (vec![b' '; 5 << 20], "is over 4 MiB"),
    ] {
        folder.write("bad", bytes);
        folder.assert_bad_certificate("bad", "a.key", wanted);
    }
    folder.assert_bad_key("a.crt", "missing", "No such file");
    folder.assert_bad_key("a.crt", ".", "is a folder");
    folder.assert_bad_key("a.crt", "/dev/zero", "must be a regular file");
}

#[test]
fn a_mutated_file_loads_or_is_refused_without_being_quoted() {
    let folder = Folder::new(P256);
    folder.self_signed("b", "rsa:2048");
    let mut samples = Vec::new();
    for name in ["a", "b"] {
        samples.push(folder.text(&format!("{name}.crt {name}.key")).into_bytes());
        for form in ["pkey", "pkcs8 -topk8 -nocrypt"] {
            folder.openssl(&format!("{form} -in {name}.key -outform DER -out key"));
            samples.push([&folder.chain(&[name])[0][..], &folder.bytes("key")].concat());
        }
    }
    let edits = prop::collection::vec((0..8u8, any::<Index>(), any::<u8>()), 1..4);
    let mut runner = TestRunner::new(freshet_base::testing::seeded(4000));
    let outcome = runner.run(
        &(prop::sample::select(samples), edits),
        |(mut bytes, edits)| {
            for (kind, place, byte) in edits {
                let at = place.index(bytes.len());
                match kind {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.insert(at, byte),
                    2 | 3 => bytes[at] ^= 1 << (byte % 8),
                    _ => bytes[at] = byte,
                }
            }
            folder.write("bad", &bytes);
            let shown = format!(
                "{:?}",
                (
                    folder.load("bad", "bad"),
                    Authorities::load(&folder.path("bad")).err()
                )
            );
            let is_quoted = |line: &[u8]| {
                line.len() >= 32 && shown.contains(&*String::from_utf8_lossy(&line[..12]))
            };
            prop_assert!(!bytes.split(|&it| it == b'\n').any(is_quoted), "{shown}");
            prop_assert!(shown.contains("bad"), "{shown}");
            Ok(())
        },
    );
    outcome.unwrap();
}
