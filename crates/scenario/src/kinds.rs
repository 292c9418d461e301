//! The kinds of value that a key can hold: how each is read and bounded, and its schema.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use freshet_tcp::config::{Congestion, Dialect, Estimator, IdleRestart, Preset};
use freshet_tls::{Cipher, Group, KeyKind, Version};
use freshet_wire::{Address, Mac, Vlan};
use schemars::{Schema, json_schema};

use super::syntax::speech::{self, Piece};
use super::syntax::url::{self, Service};
use super::syntax::{
    Node, Parsed, Shape, devices, group, http, network, quote, suggest, tls, units,
};
use super::{
    Addresses, Arrivals, DeviceKind, Filler, Ids, Macs, Order, Ports, Role, Scenario, Shard, Sizes,
    Transport, TunnelKind, Variable,
};

pub trait Kind {
    type Value: Clone;

    fn parse(node: &Node) -> Parsed<Self::Value>;
    fn schema() -> Schema;
}

/// Declares kinds, each with the JSON types that it may be written as.
macro_rules! kinds {
    ($($(#[$doc:meta])* $name:ident $(<$($bound:ident),*>)?: $value:ty, $types:tt,
        |$node:ident| $parse:expr;)*) => {$(
        $(#[$doc])*
        pub struct $name $(<$(const $bound: u64),*>)?;

        impl $(<$(const $bound: u64),*>)? Kind for $name $(<$($bound),*>)? {
            type Value = $value;

            fn parse($node: &Node) -> Parsed<$value> {
                $parse
            }

            fn schema() -> Schema {
                json_schema!({ "type": $types })
            }
        }
    )*};
}

kinds! {
    Count<MIN, MAX>: u64, ["integer", "string"],
        |node| within(units::count(node.text()?)?, MIN, MAX, "");
    Bytes<MIN, MAX>: u64, ["integer", "string"],
        |node| within(units::bytes(node.text()?)?, MIN, MAX, " bytes");
    /// The bounds are in microseconds.
    Span<MIN, MAX>: Duration, ["string", "integer"], |node| {
        let [min, max] = [MIN, MAX].map(Duration::from_micros);
        within(units::time(node.text()?)?, min, max, "")
    };
    BitRate: u64, ["number", "string"], |node| bit_rate(node.text()?);
    Rate: f64, ["number", "string"], |node| rate(node.text()?);
    RateOrZero: f64, ["number", "string"], |node| amount(Variable::Rate, node.text()?);
    BitRateOrZero: f64, ["number", "string"], |node| amount(Variable::Bandwidth, node.text()?);
    Share: f64, ["string", "integer"], |node| units::share(node.text()?);
    /// Read later, when its unit is known.
    Quantity: String, ["number", "string"], |node| node.text().map(String::from);
    Switch: bool, "boolean", |node| switch(node.text()?);
    Format: (), "integer", |node| format(node.text()?);
    Part: Shard, "string", |node| group::shard(node.text()?);
    Date: SystemTime, ["string", "number"], |node| group::date(node.text()?);
    Name: String, "string", |node| name(node.text()?);
    Dev: DeviceKind, "string", |node| devices::device(node.text()?, &node.source);
    Cores: Vec<usize>, ["string", "integer", "array"],
        |node| devices::cores(&node.texts()?.join(","));
    Words: Vec<String>, ["string", "array"], |node| words(node);
    Host: Address, "string", |node| network::address(node.text()?);
    Hosts: Addresses, ["string", "array"], |node| network::addresses(&node.texts()?.join(","));
    Services: Service, ["string", "array"], |node| url::service(&node.texts()?.join(","));
    PortRange: Ports, ["string", "integer"], |node| network::ports(node.text()?);
    MacAddress: Mac, "string", |node| network::mac(node.text()?);
    Tags: Vlan, ["number", "string"], |node| vlan(node.text()?);
    IdRange: Ids, ["integer", "string"], |node| network::ids(node.text()?);
    Mix: Sizes, ["integer", "string", "array", "object"], |node| mix(node);
    Payload: PathBuf, "string", |node| Ok(node.source.locate(node.text()?));
    Method: String, "string", |node| http::method(node.text()?);
    Target: String, "string", |node| http::path(node.text()?);
    Headers: Vec<(String, String)>, ["string", "array", "object"], |node| headers(node);
    Statuses: Vec<u16>, ["integer", "string", "array"], |node| statuses(node);
    /// With its spaces and line ends.
    Text: String, "string", |node| match &node.shape {
        Shape::Text(text) => Ok(text.clone()),
        _ => node.text().map(String::from),
    };
    Speech: Vec<Piece>, ["string", "object", "array"], |node| speech::pieces(node);
    Pause: (Duration, Duration), ["string", "integer"], |node| speech::pause(node.text()?);
    Rounds: Option<u32>, ["integer", "string"], |node| speech::rounds(node.text()?);
    Digests: Vec<(PathBuf, String)>, "object", |node| digests(node);
    Versions: Vec<Version>, ["string", "number", "array"], |node| tls::versions(node);
    Ciphers: Vec<Cipher>, ["string", "array"], |node| tls::ciphers(node);
    Groups: Vec<Group>, ["string", "array"], |node| tls::groups(node);
    Protocols: Vec<String>, ["string", "array"], |node| tls::protocols(node);
    ServerName: String, "string", |node| tls::server_name(node.text()?);
    Credentials: PathBuf, "string", |node| tls::credentials(node);
    KeyLog: PathBuf, "string", |node| tls::key_log(node);
    /// `None` is the mixed objects of RFC 9411's table 5.
    ObjectSizes: Vec<Option<u64>>, ["integer", "string", "array"], |node| object_sizes(node);
    /// That a value is there, whatever it is.
    Presence: (), "array", |_node| Ok(());
}

/// A value of kind `K`, or `off`.
pub struct OrOff<K>(PhantomData<K>);

impl<K: Kind> Kind for OrOff<K> {
    type Value = Option<K::Value>;

    fn parse(node: &Node) -> Parsed<Self::Value> {
        match node.text()?.to_ascii_lowercase().as_str() {
            "off" | "none" | "false" => Ok(None),
            _ => (K::parse(node).map(Some)).map_err(|problem| problem + " (or write `off`)"),
        }
    }

    fn schema() -> Schema {
        K::schema()
    }
}

/// The kind of key that a server makes.
pub struct MadeKey;

impl Kind for MadeKey {
    type Value = KeyKind;

    fn parse(node: &Node) -> Parsed<KeyKind> {
        tls::key_kind(node.text()?)
    }

    fn schema() -> Schema {
        json_schema!({ "enum": KeyKind::ALL.map(KeyKind::name) })
    }
}

/// An enum that is written as one of a few words.
pub trait Choice: Copy + PartialEq {
    fn choices() -> Vec<(&'static str, Self)>;
}

impl<C: Choice> Kind for C {
    type Value = C;

    fn parse(node: &Node) -> Parsed<C> {
        let (text, choices) = (node.text()?, C::choices());
        let found = choices.iter().find(|c| c.0.eq_ignore_ascii_case(text));
        found.map(|choice| choice.1).ok_or_else(|| {
            let hint = suggest(text, &words_of::<C>());
            format!("{} is not a choice: {hint}", quote(text))
        })
    }

    fn schema() -> Schema {
        json_schema!({ "enum": words_of::<C>() })
    }
}

fn words_of<C: Choice>() -> Vec<&'static str> {
    C::choices().iter().map(|choice| choice.0).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WorkloadKind {
    Bulk,
    Rr,
    Http,
    Script,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CloseWith {
    Fin,
    Rst,
}

macro_rules! choices {
    ($($name:ty { $($word:literal => $variant:ident),* })*) => {$(
        impl Choice for $name {
            fn choices() -> Vec<(&'static str, Self)> {
                vec![$(($word, Self::$variant)),*]
            }
        }
    )*};
}

choices! {
    WorkloadKind { "bulk" => Bulk, "rr" => Rr, "http" => Http, "script" => Script }
    Order { "weighted" => Weighted, "sequence" => Sequence }
    Transport { "tcp" => Tcp, "udp" => Udp }
    TunnelKind { "vxlan" => Vxlan, "gtpu" => Gtpu }
    Macs { "shared" => Shared, "per_address" => PerAddress }
    Filler { "pattern" => Pattern, "random" => Random }
    CloseWith { "fin" => Fin, "rst" => Rst }
    Role { "client" => Client, "server" => Server }
    Arrivals { "even" => Even, "poisson" => Poisson }
    Variable {
        "rate" => Rate, "connections" => Connections, "bandwidth" => Bandwidth,
        "request_rate" => RequestRate
    }
    Congestion { "cubic" => Cubic, "bbr" => Bbr, "newreno" => NewReno, "reno" => Reno, "tahoe" => Tahoe }
    Dialect { "rfc" => Rfc, "linux" => Linux }
    IdleRestart { "rto" => Rto, "decay" => Decay, "off" => Off }
    Estimator { "rfc6298" => Rfc6298, "jacobson" => Jacobson, "rfc793" => Rfc793 }
}

impl Choice for Preset {
    fn choices() -> Vec<(&'static str, Self)> {
        Self::ALL.map(|preset| (preset.name(), preset)).into()
    }
}

pub fn within<T: PartialOrd + Debug>(value: T, min: T, max: T, unit: &str) -> Parsed<T> {
    if value < min {
        Err(format!(
            "{value:?} is too small: the least is {min:?}{unit}"
        ))
    } else if value > max {
        Err(format!("{value:?} is too large: the most is {max:?}{unit}"))
    } else {
        Ok(value)
    }
}

pub fn rate(text: &str) -> Parsed<f64> {
    within(units::rate(text)?, 0.001, 1e9, " per second")
}

pub fn bit_rate(text: &str) -> Parsed<u64> {
    let most = 100_000_000_000_000;
    within(units::bits_per_second(text)?, 1, most, " bits per second")
}

/// Of one kind of load, which may be zero.
pub fn amount(kind: Variable, text: &str) -> Parsed<f64> {
    match kind {
        Variable::Connections => {
            within(units::count(text)?, 0, Scenario::MAX_CONNECTIONS, "").map(|it| it as f64)
        }
        Variable::Bandwidth if units::bits_per_second(text)? == 0 => Ok(0.0),
        Variable::Bandwidth => bit_rate(text).map(|it| it as f64),
        Variable::Rate | Variable::RequestRate if units::rate(text)? == 0.0 => Ok(0.0),
        Variable::Rate | Variable::RequestRate => rate(text),
    }
}

/// `ID`, or `OUTER.INNER`. A count such as `7.0` or `1.5k` is one tag.
fn vlan(text: &str) -> Parsed<Vlan> {
    let id = |text| within(units::count(text)?, 1, 4094, "").map(|it| it as u16);
    match text.split_once('.').filter(|_| units::count(text).is_err()) {
        Some((outer, inner)) if !inner.contains('.') => Ok(Vlan {
            outer: Some(id(outer)?),
            id: id(inner)?,
        }),
        Some(_) => Err(format!(
            "{} has too many tags: give ID or OUTER.INNER",
            quote(text)
        )),
        None => id(text).map(Vlan::from),
    }
}

fn switch(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => {
            let hint = suggest(text, &["true", "false"]);
            Err(format!("{} is not a switch: {hint}", quote(text)))
        }
    }
}

fn format(text: &str) -> Parsed<()> {
    match text {
        "1" | "1.0" => Ok(()),
        _ => Err(format!("this freshet reads format 1, not {}", quote(text))),
    }
}

fn name(text: &str) -> Parsed<String> {
    match (1..=64).contains(&text.chars().count()) && !text.contains(char::is_control) {
        true => Ok(text.into()),
        false => Err("a name has 1 to 64 characters, and no control character".into()),
    }
}

/// Splits each text as a shell would.
fn words(node: &Node) -> Parsed<Vec<String>> {
    let split = |text| {
        let words = shlex::split(text).filter(|_| !text.contains('\0'));
        words.ok_or_else(|| format!("{} has an unclosed quote or a NUL", quote(text)))
    };
    let lists: Parsed<Vec<_>> = node.texts()?.into_iter().map(split).collect();
    Ok(lists?.concat())
}

/// One size, `SIZE:WEIGHT,SIZE:WEIGHT`, a list of sizes, or a table of weights by size.
fn mix(node: &Node) -> Parsed<Sizes> {
    let mut pairs = Vec::new();
    if let Shape::Table(entries) = &node.shape {
        for (size, weight) in entries {
            pairs.push((size.as_str(), weight.text()?));
        }
    } else {
        for text in node.texts()? {
            if text.contains(',') && !text.split(',').all(|item| item.contains(':')) {
                return Err(format!(
                    "{} is ambiguous: write one size with no comma, \
                     or a weight for each size, as in 1k:9,64k:1",
                    quote(text)
                ));
            }
            pairs.extend((text.split(',')).map(|item| item.split_once(':').unwrap_or((item, "1"))));
        }
    }
    if !(1..=Sizes::MAX_CHOICES).contains(&pairs.len()) {
        return Err(format!("a mix has 1 to {} sizes", Sizes::MAX_CHOICES));
    }
    let choice = |(size, weight): (&str, &str)| {
        let size = within(units::bytes(size.trim())?, 0, Sizes::MAX_BYTES, " bytes")?;
        let weight = within(units::count(weight.trim())?, 1, 1_000_000, " for a weight")?;
        Ok((size, weight as u32))
    };
    (pairs.into_iter().map(choice).collect::<Parsed<_>>()).map(Sizes)
}

fn object_sizes(node: &Node) -> Parsed<Vec<Option<u64>>> {
    let size = |text: &str| match text.eq_ignore_ascii_case("mixed") {
        true => Ok(None),
        false => within(units::bytes(text)?, 1, 1 << 30, " bytes").map(Some),
    };
    let sizes: BTreeSet<_> = node.texts()?.into_iter().map(size).collect::<Parsed<_>>()?;
    let (mixed, fixed): (Vec<_>, Vec<_>) = sizes.into_iter().partition(Option::is_none);
    match (1..=Sizes::MAX_CHOICES).contains(&fixed.len()) {
        true => Ok([fixed, mixed].concat()),
        false => Err(format!(
            "give 1 to {} sizes, besides `mixed`",
            Sizes::MAX_CHOICES
        )),
    }
}

/// Final statuses, in a list or with commas between them.
fn statuses(node: &Node) -> Parsed<Vec<u16>> {
    let texts = node.texts()?.into_iter().filter(|text| !text.is_empty());
    let items = texts.flat_map(|text| text.split(','));
    let statuses: BTreeSet<u16> = items.map(http::status).collect::<Parsed<_>>()?;
    Ok(statuses.into_iter().collect())
}

/// Lines of `Name: value`, or a table of values by name.
fn headers(node: &Node) -> Parsed<Vec<(String, String)>> {
    let headers: Vec<_> = match &node.shape {
        Shape::Table(entries) => (entries.iter())
            .map(|(name, value)| http::header(name, value.text()?))
            .collect::<Parsed<_>>()?,
        _ => (node.texts()?.into_iter().map(http::header_line)).collect::<Parsed<_>>()?,
    };
    // Early, because every population takes a copy.
    http::require_short("", "", &headers).map(|()| headers)
}

/// A table of SHA-256 digests by path.
fn digests(node: &Node) -> Parsed<Vec<(PathBuf, String)>> {
    let entry = |(path, value): (String, Node)| match value.text()? {
        digest if digest.len() == 64 && digest.bytes().all(|it| it.is_ascii_hexdigit()) => {
            Ok((value.source.locate(&path), digest.into()))
        }
        other => Err(format!(
            "{} is not a SHA-256 digest of 64 hex digits",
            quote(other)
        )),
    };
    node.entries()?.into_iter().map(entry).collect()
}
