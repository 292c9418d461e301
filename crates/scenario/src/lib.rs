//! Flags and TOML into one validated value.
//!
//! Text is read into [`Node`]s, a [`Document`] gives each its key and type, and
//! [`Document::resolve`] checks the keys against each other and makes the [`Experiment`], which
//! holds the [`Scenario`]. [`args::experiment`] takes those steps for a parsed command line, and
//! [`scenario_from_args`] is the short way for a test.
#![doc(hidden)]

mod addresses;
pub mod args;
mod curve;
mod document;
mod experiment;
mod http_list;
mod import;
mod kinds;
mod load_curve;
mod model;
mod pair;
mod public;
mod resolve;
mod script;
mod section;
mod shard;
mod syntax;
pub mod testbed;
mod text;
mod tunnel;
mod workload;
mod written;

pub use addresses::{Addresses, Endpoints, Ports};
pub use args::{experiment_from_args, scenario_from_args};
pub use curve::{Curve, Piece};
pub use document::Document;
pub use experiment::{
    Experiment, Latency, Metric, Percentile, Search, Threshold, Variable, request_key, step_key,
};
pub use freshet_wire::Vlan;
pub use http_list::*;
pub use import::{Import, import};
pub use load_curve::{Level, LoadCurve, Segment, Step};
pub use model::*;
pub use resolve::Options;
pub use script::*;
pub use shard::Shard;
pub use syntax::csv::parse as parse_csv;
pub use syntax::group::rfc3339;
pub use syntax::saved::{ResultText, is_json, with_plain_counts};
pub use syntax::{Node, network, units};
pub use text::*;
pub use tunnel::{Ids, Tunnel, TunnelKind};
pub use workload::*;

/// The device that a flag names, outside any scenario.
pub fn device(flag: &str, text: &str) -> freshet_base::error::Result<DeviceKind> {
    let node = Node::flag(flag, text);
    <kinds::Dev as kinds::Kind>::parse(&node).map_err(|problem| node.source.error(problem))
}

/// The kind of tunnel that a scenario's word names.
pub fn tunnel_kind(word: &str) -> Option<TunnelKind> {
    <TunnelKind as kinds::Kind>::parse(&Node::flag("kind", word)).ok()
}
