//! Targets and listeners, which may be written as URLs (RFC 9110 4.2).

use super::{Parsed, http, network, quote};
use crate::{Addresses, Endpoints, Ports};

const EXAMPLE: &str = "http://198.19.0.1:8080/index.html";

#[derive(Debug, Clone, PartialEq)]
pub struct Service {
    pub endpoints: Endpoints,
    pub is_url: bool,
    /// What a URL's scheme says.
    pub is_tls: Option<bool>,
    /// A URL's, with its query.
    pub path: Option<String>,
    pub port: PortGiven,
}

/// Unless it is given, a service has the [`default_port`], or else its conversations' own.
#[derive(Debug, Clone, PartialEq)]
pub enum PortGiven {
    Yes,
    /// A built-in target, which will do with the default.
    Default,
    /// With what to say if it needs one.
    No(String),
}

impl From<Endpoints> for Service {
    fn from(endpoints: Endpoints) -> Self {
        Self {
            endpoints,
            is_url: false,
            is_tls: None,
            path: None,
            port: PortGiven::Yes,
        }
    }
}

impl Service {
    pub fn without_port(addresses: Addresses, port: PortGiven, is_tls: bool) -> Self {
        let ports = Ports {
            first: default_port(is_tls),
            last: default_port(is_tls),
        };
        Self {
            port,
            ..Endpoints { addresses, ports }.into()
        }
    }
}

fn default_port(is_tls: bool) -> u16 {
    if is_tls { 443 } else { 80 }
}

struct Url {
    is_tls: bool,
    /// Its addresses with their ports.
    authority: String,
    path: Option<String>,
}

/// `ADDRS:PORTS`, or URLs that differ only in their addresses.
pub fn service(text: &str) -> Parsed<Service> {
    let items = split_before_schemes(text);
    if items.iter().all(|item| scheme(item).is_none()) {
        return network::endpoints(text)
            .map(Service::from)
            .or_else(|problem| {
                let addresses = network::addresses(text).map_err(|_| problem.clone())?;
                Ok(Service::without_port(
                    addresses,
                    PortGiven::No(problem),
                    false,
                ))
            });
    }
    let urls: Vec<_> = items.into_iter().map(url).collect::<Parsed<_>>()?;
    let mut paths = urls.iter().map(|url| url.path.as_deref().unwrap_or("/"));
    let first = paths.next();
    if paths.any(|path| Some(path) != first) {
        return Err("every URL must have the same path: use a population for each".into());
    }
    let is_tls = urls.iter().any(|url| url.is_tls);
    if urls.iter().any(|url| url.is_tls != is_tls) {
        return Err("every URL must have the same scheme: use a population for each".into());
    }
    let authorities: Vec<&str> = urls.iter().map(|url| url.authority.as_str()).collect();
    Ok(Service {
        endpoints: network::endpoints(&authorities.join(","))?,
        is_url: true,
        is_tls: Some(is_tls),
        port: PortGiven::Yes,
        path: urls.into_iter().find_map(|url| url.path),
    })
}

/// The scheme, and what follows its colon. An IPv6 block such as `fd00::/64` has none.
fn scheme(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = text.trim_start().split_once(':')?;
    let is_word = scheme.starts_with(|c: char| c.is_ascii_alphabetic());
    (is_word && !scheme.contains([',', '/']) && rest.starts_with('/')).then_some((scheme, rest))
}

/// Any other comma belongs to a path, or to a list of addresses.
fn split_before_schemes(text: &str) -> Vec<&str> {
    let (mut items, mut start) = (Vec::new(), 0);
    for piece in text.split_inclusive(',') {
        let at = piece.as_ptr().addr() - text.as_ptr().addr();
        if at > 0 && scheme(piece).is_some() {
            items.push(text[start..at - 1].trim());
            start = at;
        }
    }
    items.push(text[start..].trim());
    items
}

fn url(text: &str) -> Parsed<Url> {
    let mixed = || format!("{} is not a URL, and others in the list are", quote(text));
    let (scheme, rest) = scheme(text).ok_or_else(mixed)?;
    let is_tls = scheme.eq_ignore_ascii_case("https");
    let is_known = is_tls || scheme.eq_ignore_ascii_case("http");
    let Some(rest) = rest.strip_prefix("//").filter(|_| is_known) else {
        return Err(format!(
            "a URL begins with http:// or https://, as in {EXAMPLE}"
        ));
    };
    // A fragment is never sent (RFC 9110 7.1).
    let rest = rest.split('#').next().unwrap_or(rest);
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let path = match path.chars().next() {
        None => None,
        // RFC 9112 3.2.1.
        Some('?') => Some(http::path(&format!("/{path}"))?),
        Some(_) => Some(http::path(path)?),
    };
    Ok(Url {
        is_tls,
        authority: with_port(authority, path.as_deref(), is_tls)?,
        path,
    })
}

fn with_port(authority: &str, path: Option<&str>, is_tls: bool) -> Parsed<String> {
    let is_number = |text: &str| text.parse::<u16>().is_ok();
    // The message must not repeat the password.
    if authority.contains('@') {
        let cure = "send them with --header 'Authorization: Basic ...'";
        return Err(format!("a URL may not hold a user or a password: {cure}"));
    }
    let host = authority.split(':').next().unwrap_or(authority);
    if authority.is_empty() || (host.is_empty() && !authority.starts_with("::")) {
        return Err(format!("a URL needs an address, as in {EXAMPLE}"));
    }
    if host.contains(char::is_alphabetic) && authority.matches(':').count() < 2 {
        let sni = if is_tls { "--tls-name NAME and " } else { "" };
        return Err(format!(
            "{} is a name, and names are not looked up: put its address in the URL, \
             and the name in {sni}--header 'Host: NAME'",
            quote(host)
        ));
    }
    let authority = authority.strip_suffix(':').unwrap_or(authority);
    if authority[authority.rfind(']').unwrap_or(0)..].contains(':') {
        return Ok(authority.into());
    }
    let segment = path.and_then(|path| path.split('/').nth(1)?.split_once(':'));
    if segment.is_some_and(|(bits, ports)| is_number(bits) && network::ports(ports).is_ok()) {
        let cure = "write a range, as in http://198.19.0.1-198.19.0.254:80/";
        return Err(format!("in a URL, a CIDR block reads as a path: {cure}"));
    }
    Ok(format!("{authority}:{}", default_port(is_tls)))
}
