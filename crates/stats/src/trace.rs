//! The segments and TCP state of one sampled connection. Scripts depend on every key here.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One end of one connection, from its SYN on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    pub population: String,
    /// `client` or `server`.
    pub side: String,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// Events that there was no room for. Those kept are spread over the connection's whole life.
    pub events_omitted: u64,
    /// In order of time.
    pub events: Vec<TraceEvent>,
}

/// A segment, with the connection's state at the end of the turn that sent or received it.
///
/// Sequence numbers count from each end's SYN, which is 0, and do not wrap. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TraceEvent {
    /// Seconds since the load started.
    pub time: f64,
    pub kind: EventKind,
    /// Any of `S`, `F`, `R`, `P`, `A`, `E` (ECE) and `W` (CWR).
    pub flags: String,
    /// In the stream of the segment's sender.
    pub seq: u64,
    /// Of its payload.
    pub len: u32,
    /// In the other stream, or 0 without the ACK flag.
    pub ack: u64,
    /// RFC 9293's name, as in `established` or `fin_wait_1`.
    pub state: String,
    pub cwnd: u32,
    /// Null while it has no bound.
    pub ssthresh: Option<u32>,
    /// Null until a round trip has been measured.
    pub srtt_us: Option<u32>,
    /// With any backoff.
    pub rto_us: u32,
    /// Sent and not yet acknowledged.
    pub flight: u32,
    /// What the peer last offered.
    pub peer_window: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Sent,
    /// Sent, with sequence numbers that had been sent before.
    Retransmitted,
    /// From the peer. Its `ack` says how much of this end's stream has arrived.
    Received,
}
