//! The names of TLS's versions, suites, groups, keys and protocols, as other tools write them.

use std::path::PathBuf;

use freshet_tls::{Cipher, Group, KeyKind, Settings, Version};

use super::{Node, Parsed, Shape, quote, suggest};

/// They must all fit in a ClientHello.
const MAX_PROTOCOLS: usize = 32;

pub fn versions(node: &Node) -> Parsed<Vec<Version>> {
    list(node, |text| {
        let lower = text.to_ascii_lowercase();
        let number = lower.trim_start_matches("tls").trim_start_matches('v');
        let number = number.replace('_', ".");
        let known = Version::ALL.into_iter().find(|it| it.name() == number);
        known.ok_or_else(|| match &*number {
            "1" | "1.0" | "1.1" | "sslv2" | "sslv3" => {
                format!("{} is not supported: the choices are 1.3, 1.2", quote(text))
            }
            _ => format!("{} is not a version: the choices are 1.3, 1.2", quote(text)),
        })
    })
}

pub fn ciphers(node: &Node) -> Parsed<Vec<Cipher>> {
    list(node, |text| {
        let is_it = |it: &Cipher| {
            [it.name(), it.openssl_name()]
                .map(bare)
                .contains(&bare(text))
        };
        (Cipher::ALL.into_iter().find(is_it)).ok_or_else(|| unknown_cipher(text))
    })
}

fn unknown_cipher(text: &str) -> String {
    let upper = text.to_ascii_uppercase();
    let is_iana = upper.starts_with("TLS_");
    let names = Cipher::ALL.map(if is_iana {
        Cipher::name
    } else {
        Cipher::openssl_name
    });
    let words: Vec<&str> = upper.split(['_', '-']).collect();
    let has = |wanted: &[&str]| words.iter().any(|it| wanted.contains(it));
    // OpenSSL names neither CBC nor the RSA key exchange.
    let why = match words[..] {
        _ if text.starts_with(['!', '+', '-', '@']) || text.contains('+') => RULES,
        ["ALL" | "DEFAULT" | "HIGH" | "MEDIUM"] => RULES,
        ["TLS", "RSA", "WITH", ..] | ["AES128" | "AES256", .., "SHA" | "SHA256" | "SHA384"] => {
            "its key exchange is RSA, and freshet has only ECDHE"
        }
        _ if has(&["DHE", "EDH", "DH", "PSK", "SRP"]) => "freshet's only key exchange is ECDHE",
        _ if has(&["CBC", "CBC3"]) => CBC,
        [.., "AES128" | "AES256", "SHA" | "SHA256" | "SHA384"] => CBC,
        _ if has(&["CCM", "CCM8", "RC4", "NULL"]) => "freshet has only AES-GCM and ChaCha20",
        _ => {
            return format!(
                "{} is not a cipher suite: {}",
                quote(text),
                suggest(text, &names)
            );
        }
    };
    format!(
        "{} is not supported: {why}. The choices are {}",
        quote(text),
        names.join(", ")
    )
}

const RULES: &str = "name each suite, without OpenSSL's rules and classes";
const CBC: &str = "it uses CBC, and freshet has only AES-GCM and ChaCha20";

pub fn groups(node: &Node) -> Parsed<Vec<Group>> {
    list(node, |text| {
        let name = curve(text);
        let known = Group::ALL.into_iter().find(|it| bare(it.name()) == name);
        known.ok_or_else(|| {
            let hint = suggest(text, &Group::ALL.map(Group::name));
            format!("{} is not a group that freshet has: {hint}", quote(text))
        })
    })
}

pub fn key_kind(text: &str) -> Parsed<KeyKind> {
    let (name, names) = (curve(text), KeyKind::ALL.map(KeyKind::name));
    let known = KeyKind::ALL.into_iter().find(|it| it.name() == name);
    known.ok_or_else(|| match text.contains(['.', '/']) || is_contents(text) {
        true => format!(
            "this is the kind of key to make, one of {}: a file's path goes in `key_file`",
            names.join(", ")
        ),
        false => format!("{} is not a choice: {}", quote(text), suggest(text, &names)),
    })
}

/// For ALPN (RFC 7301 3.1). Only within a list may a name hold a comma.
pub fn protocols(node: &Node) -> Parsed<Vec<String>> {
    let names = match &node.shape {
        Shape::Text(text) if text.trim().is_empty() => Vec::new(),
        Shape::Text(text) => text.split(',').map(str::trim).collect(),
        _ => node.texts()?,
    };
    let is_name = |it: &&str| (1..=255).contains(&it.len()) && !it.contains(char::is_control);
    if names.len() > MAX_PROTOCOLS {
        return Err(format!("there may be at most {MAX_PROTOCOLS}"));
    }
    match names.iter().all(is_name) {
        true => Ok(distinct(names.into_iter().map(String::from))),
        false => Err("a protocol's name has 1 to 255 bytes, and no control character".into()),
    }
}

pub fn server_name(text: &str) -> Parsed<String> {
    let cure = match text {
        _ if Settings::is_server_name(text) => return Ok(text.into()),
        _ if !text.is_ascii() => "write it in Punycode, which begins with xn--",
        _ if text.contains([':', '/']) => "leave out any scheme, brackets, port and path",
        _ => "write one such as www.example.com",
    };
    Err(format!(
        "{} is not a DNS name or an address: {cure}",
        quote(text)
    ))
}

/// A path is shown in messages and results, so it must not be a key itself.
pub fn credentials(node: &Node) -> Parsed<PathBuf> {
    match node.text()? {
        text if is_contents(text) => Err("give the path of a file, not its contents".into()),
        text => path(node, text),
    }
}

pub fn key_log(node: &Node) -> Parsed<PathBuf> {
    match node.text()? {
        "-" => Err("secrets do not go to standard output: name a file".into()),
        text => path(node, text),
    }
}

fn path(node: &Node, text: &str) -> Parsed<PathBuf> {
    match text.is_empty() || text.contains(char::is_control) {
        true => Err(format!("{} is not the path of a file", quote(text))),
        false => Ok(node.source.locate(text)),
    }
}

fn is_contents(text: &str) -> bool {
    text.contains("-----") || text.contains('\n')
}

/// At least one, from a list or with commas, colons or spaces between them.
fn list<T: PartialEq>(node: &Node, one: impl Fn(&str) -> Parsed<T>) -> Parsed<Vec<T>> {
    let is_between = |c: char| matches!(c, ',' | ':') || c.is_whitespace();
    let words = node
        .texts()?
        .into_iter()
        .flat_map(|it| it.split(is_between));
    // As in `TLS 1.3`.
    let words = words.filter(|it| !it.is_empty() && !it.eq_ignore_ascii_case("tls"));
    let items = distinct(words.map(one).collect::<Parsed<Vec<T>>>()?);
    match items.is_empty() {
        true => Err("name at least one, or leave this out".into()),
        false => Ok(items),
    }
}

fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

/// In lower case, and without what parts its words.
fn bare(name: &str) -> String {
    name.replace(['-', '_', ':'], "").to_ascii_lowercase()
}

/// As [`bare`], with one name for each curve that has several (RFC 8422 A).
fn curve(name: &str) -> String {
    match &*bare(name) {
        "secp256r1" | "prime256v1" | "nistp256" => "p256".into(),
        "secp384r1" | "nistp384" => "p384".into(),
        other => other.into(),
    }
}
