//! Addresses, ports and MAC addresses.

use std::net::IpAddr;

use freshet_wire::{Address, Mac};
use ipnet::IpNet;

use super::{Parsed, quote};
use crate::{Addresses, Endpoints, Ids, Ports};

pub const MAX_RANGES: usize = 4096;

/// One host's address.
pub fn address(text: &str) -> Parsed<Address> {
    let address = ip(text.trim_matches(['[', ']']))?;
    require_unicast(&Addresses::single(address))?;
    Ok(address)
}

/// Addresses, ranges and CIDR blocks, with commas between them.
pub fn addresses(text: &str) -> Parsed<Addresses> {
    let bare = text.replace(['[', ']'], "");
    let ranges: Vec<_> = bare.split(',').map(range).collect::<Parsed<_>>()?;
    if ranges.len() > MAX_RANGES {
        return Err(format!("a list may have at most {MAX_RANGES} items"));
    }
    let mixed = || format!("{} mixes IPv4 and IPv6: use one family", quote(text));
    let addresses = Addresses::new(ranges).ok_or_else(mixed)?;
    require_unicast(&addresses)?;
    Ok(addresses)
}

/// `ADDRS:PORTS`. The ports may be repeated after each item of a list.
pub fn endpoints(text: &str) -> Parsed<Endpoints> {
    let mut hosts = Vec::new();
    let mut given = Vec::new();
    for item in split_outside_brackets(text) {
        let (host, port) = split_port(item.trim())?;
        hosts.push(host);
        given.push(port.map(ports).transpose()?);
    }
    let addresses = addresses(&hosts.join(","))?;
    let Some(&Some(ports)) = given.last() else {
        let example = "198.19.0.1:80 or [2001:2::1]:80";
        return Err(format!("{} needs a port, as in {example}", quote(text)));
    };
    if given.iter().flatten().any(|&other| other != ports) {
        return Err("every address must have the same ports: use a population for each".into());
    }
    Ok(Endpoints { addresses, ports })
}

pub fn ports(text: &str) -> Parsed<Ports> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Ports { first, last }),
        _ => Err(format!(
            "{} is not a port from 1 to 65535, or a rising range such as 8000-8009",
            quote(text)
        )),
    }
}

/// A VNI or TEID, or a range of them, in decimal or after `0x`.
pub fn ids(text: &str) -> Parsed<Ids> {
    let id = |text: &str| match text.trim().strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (id(first), id(last)) {
        (Some(first), Some(last)) if first <= last => Ok(Ids { first, last }),
        _ => Err(format!(
            "{} is not an identifier of up to 32 bits, or a rising range such as 100-199",
            quote(text)
        )),
    }
}

pub fn mac(text: &str) -> Parsed<Mac> {
    let octet = |part: &str| {
        let sound = part.len() == 2 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
        u8::from_str_radix(part, 16).ok().filter(|_| sound)
    };
    let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
    match octets.and_then(|octets| octets.try_into().ok()).map(Mac) {
        Some(mac) if mac.is_multicast() || mac == Mac::default() => {
            Err(format!("{mac} is not the address of one interface"))
        }
        Some(mac) => Ok(mac),
        None => Err(format!(
            "{} is not a MAC address, such as 02:00:00:00:00:01",
            quote(text)
        )),
    }
}

fn split_outside_brackets(text: &str) -> impl Iterator<Item = &str> {
    let mut inside = false;
    text.split(move |c| {
        inside = c == '[' || (inside && c != ']');
        c == ',' && !inside
    })
}

fn split_port(item: &str) -> Parsed<(&str, Option<&str>)> {
    let start = item.rfind(']').unwrap_or(0);
    match item[start..].split_once(':') {
        None => Ok((item, None)),
        Some((_, port)) if port.contains(':') => Err(format!(
            "{} is ambiguous: IPv6 goes in brackets before a port, as in [2001:2::1]:80",
            quote(item)
        )),
        Some((_, port)) if port.contains('/') => {
            Err(format!("{} has a path: put http:// before it", quote(item)))
        }
        Some((host, port)) => Ok((&item[..start + host.len()], Some(port))),
    }
}

fn ip(text: &str) -> Parsed<Address> {
    let text = text.trim();
    text.parse::<IpAddr>().map(Address::from).map_err(|_| {
        let hint = match text.contains(|c: char| c.is_alphabetic()) && !text.contains(':') {
            true => "; names are not looked up",
            false => "",
        };
        let example = "such as 198.18.0.1 or 2001:2::1";
        format!("{} is not an IP address, {example}{hint}", quote(text))
    })
}

fn range(text: &str) -> Parsed<(Address, Address)> {
    if text.contains('/') {
        return block(text.trim());
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (ip(first)?, ip(last)?) {
        (first, last) if first > last && first.is_v4() == last.is_v4() => Err(format!(
            "{} runs backwards: write {last}-{first}",
            quote(text)
        )),
        ends => Ok(ends),
    }
}

/// An IPv4 block larger than /31 leaves out its network and broadcast addresses.
fn block(text: &str) -> Parsed<(Address, Address)> {
    let bad = |_| format!("{} is not a CIDR block, such as 198.18.0.0/24", quote(text));
    let net: IpNet = text.parse().map_err(bad)?;
    if net != net.trunc() {
        return Err(format!(
            "{} is ambiguous: write {} for the one address, or {} for the block",
            quote(text),
            net.addr(),
            net.trunc()
        ));
    }
    let (first, last) = (Address::from(net.network()), Address::from(net.broadcast()));
    let edge = u128::from(first.is_v4() && last.0 - first.0 > 1);
    Ok((Address(first.0 + edge), Address(last.0 - edge)))
}

fn require_unicast(addresses: &Addresses) -> Parsed<()> {
    let v4 = Address::v4;
    let unusable: &[_] = match addresses.is_v4() {
        true => &[
            (v4(0), v4(0), "the unspecified address"),
            (v4(0xe000_0000), v4(0xefff_ffff), "a multicast address"),
            (v4(u32::MAX), v4(u32::MAX), "the broadcast address"),
        ],
        false => &[
            (Address(0), Address(0), "the unspecified address"),
            (v4(0), v4(u32::MAX), "an IPv4 address in an IPv6 range"),
            (Address(0xff << 120), Address(!0), "a multicast address"),
        ],
    };
    for &(first, last) in addresses.ranges() {
        if let Some((low, _, what)) = unusable.iter().find(|u| u.0 <= last && first <= u.1) {
            let address = first.max(*low);
            return Err(format!(
                "{address} is {what}: name each host's own address, such as 198.18.0.1"
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
