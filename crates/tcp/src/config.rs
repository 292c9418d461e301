//! A TCP's personality: the settings that its connections share, and the presets.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Congestion {
    /// RFC 9438.
    Cubic,
    /// draft-ietf-ccwg-bbr. It needs pacing.
    Bbr,
    /// RFC 5681 with RFC 6582.
    NewReno,
    /// 4.3BSD Reno: the threshold comes from the window, and any new ACK ends recovery.
    Reno,
    /// Fast retransmit, then slow start from one segment.
    Tahoe,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Estimator {
    Rfc6298,
    /// Gains of 1/8 and 1/4, and RTO = A + 4 D.
    Jacobson,
    /// R = 0.9 R + 0.1 M, and RTO = 2 R.
    Rfc793,
}

/// What a pause in sending does to the congestion window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IdleRestart {
    /// RFC 5681 4.1: after an RTO, it is the first window again.
    Rto,
    /// RFC 2861: it is halved for each RTO, whose floor for this is no more than 200 ms.
    Decay,
    Off,
}

/// Whose choices to make where the RFCs leave one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Those that cost least.
    Rfc,
    /// Those of Linux 6, also where it departs from them.
    Linux,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Preset {
    Modern,
    Linux,
    Rfc6298,
    Rfc2988,
    Bsd,
    Rfc793,
    Rfc9411,
    Datacenter,
}

impl Preset {
    pub const ALL: [Self; 8] = [
        Self::Modern,
        Self::Linux,
        Self::Rfc6298,
        Self::Rfc2988,
        Self::Bsd,
        Self::Rfc793,
        Self::Rfc9411,
        Self::Datacenter,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Modern => "modern",
            Self::Linux => "linux",
            Self::Rfc6298 => "rfc6298",
            Self::Rfc2988 => "rfc2988",
            Self::Bsd => "bsd",
            Self::Rfc793 => "rfc793",
            Self::Rfc9411 => "rfc9411",
            Self::Datacenter => "datacenter",
        }
    }
}

/// Each field but `preset` is the setting `tcp.NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    /// The preset that the other fields started from.
    pub preset: Preset,
    pub dialect: Dialect,
    pub congestion: Congestion,
    pub estimator: Estimator,
    pub initial_rto: Duration,
    pub min_rto: Duration,
    /// At most [`Config::LONGEST_RTO`].
    pub max_rto: Duration,
    /// The step of the retransmission clock, G in RFC 6298. Above one tick, round trips are
    /// measured and timeouts fire in whole steps. At most 1 s.
    pub clock: Duration,
    /// Retransmissions by the timer, or unanswered window probes, before the connection fails.
    /// At most 254.
    pub retries: u8,
    /// Forget SRTT and RTTVAR after this many timeouts in a row (RFC 6298 section 5).
    pub clear_rtt_after: Option<u8>,
    /// In segments, at least 1.
    pub initial_window: u16,
    /// In bytes. `None` is arbitrarily high.
    pub initial_ssthresh: Option<u32>,
    /// The most segments that one ACK adds in slow start, at least 1. RFC 5681 says 1.
    pub slow_start_limit: u16,
    /// End the first slow start when the round trip grows.
    pub hystart: bool,
    /// Spread a window over its round trip.
    pub pacing: bool,
    pub idle_restart: IdleRestart,
    pub limited_transmit: bool,
    pub sack: bool,
    /// RACK-TLP. Used where SACK is agreed.
    pub rack: bool,
    /// Proportional rate reduction. Used where SACK is agreed.
    pub prr: bool,
    /// Undo a recovery that D-SACK or timestamps show to be spurious.
    pub undo: bool,
    pub timestamps: bool,
    pub window_scaling: bool,
    /// Ask for ECN, and agree to it.
    pub ecn: bool,
    /// Obey ICMP source quench as 4.3BSD did.
    pub source_quench: bool,
    /// A cap on the MSS that the MTU allows. At least [`Config::MIN_MSS`].
    pub mss: Option<u16>,
    /// In bytes, from 1 to [`Config::MAX_WINDOW`].
    pub receive_window: u32,
    /// The longest wait before an ACK, at most 500 ms. Zero acknowledges at once.
    pub delayed_ack: Duration,
    /// Answer all the segments of one receive burst with one ACK, instead of every second one.
    pub stretch_acks: bool,
    /// Set PSH on every segment with data, and not only where what was written ends.
    pub push_all: bool,
    /// The idle time before the first keepalive probe.
    pub keepalive: Option<Duration>,
    pub keepalive_interval: Duration,
    /// At most 254.
    pub keepalive_probes: u8,
    /// How long a silent peer may leave a connection in FIN-WAIT-2.
    pub fin_wait: Duration,
    /// 2MSL. Zero skips TIME-WAIT.
    pub time_wait: Duration,
}

impl Config {
    /// A peer's smaller MSS is raised to this, so that options always leave room for data.
    pub const MIN_MSS: u16 = 64;
    /// RFC 7323 2.3.
    pub const MAX_WINDOW: u32 = 0xffff << 14;
    pub const LONGEST_RTO: Duration = Duration::from_secs(1800);

    pub fn preset(preset: Preset) -> Self {
        let base = match preset {
            Preset::Modern => Self::modern(),
            Preset::Linux => Self {
                dialect: Dialect::Linux,
                min_rto: Duration::from_millis(200),
                max_rto: Duration::from_secs(120),
                retries: 15,
                slow_start_limit: u16::MAX,
                pacing: false,
                receive_window: 32 << 20,
                ..Self::modern()
            },
            Preset::Rfc6298 => Self::rfc6298(),
            Preset::Rfc2988 => Self {
                initial_rto: Duration::from_secs(3),
                ..Self::rfc6298()
            },
            Preset::Bsd => Self::bsd(),
            Preset::Rfc793 => Self {
                congestion: Congestion::Tahoe,
                estimator: Estimator::Rfc793,
                clock: Self::rfc6298().clock,
                max_rto: Duration::from_secs(60),
                source_quench: false,
                ..Self::bsd()
            },
            Preset::Rfc9411 => Self {
                retries: 3,
                push_all: true,
                window_scaling: false,
                receive_window: 65535,
                delayed_ack: Duration::from_millis(200),
                ..Self::rfc6298()
            },
            Preset::Datacenter => Self {
                initial_rto: Duration::from_millis(10),
                min_rto: Duration::from_millis(5),
                retries: 15,
                delayed_ack: Duration::from_millis(1),
                ..Self::modern()
            },
        };
        Self { preset, ..base }
    }

    /// Whether these timers are more aggressive than RFC 6298 section 2 allows, or computed
    /// another way.
    pub fn is_outside_rfc6298(&self) -> bool {
        self.estimator != Estimator::Rfc6298
            || self.initial_rto < Duration::from_secs(1)
            || self.min_rto < Duration::from_secs(1)
            || self.max_rto < Duration::from_secs(60)
    }

    fn rfc6298() -> Self {
        Self {
            preset: Preset::Rfc6298,
            dialect: Dialect::Rfc,
            congestion: Congestion::NewReno,
            estimator: Estimator::Rfc6298,
            initial_rto: Duration::from_secs(1),
            min_rto: Duration::from_secs(1),
            max_rto: Duration::from_secs(60),
            clock: Duration::from_nanos(freshet_base::timer::Tick::NANOS),
            // Gives up after 183 s: RFC 9293 3.8.3 asks for 100 s, and 3 minutes for a SYN.
            retries: 7,
            clear_rtt_after: None,
            initial_window: 10,
            initial_ssthresh: None,
            slow_start_limit: 1,
            hystart: false,
            pacing: false,
            idle_restart: IdleRestart::Rto,
            limited_transmit: true,
            sack: true,
            rack: false,
            prr: false,
            undo: false,
            timestamps: false,
            window_scaling: true,
            ecn: false,
            source_quench: false,
            mss: None,
            receive_window: 4 << 20,
            delayed_ack: Duration::from_millis(40),
            stretch_acks: false,
            push_all: false,
            keepalive: None,
            keepalive_interval: Duration::from_secs(75),
            keepalive_probes: 9,
            fin_wait: Duration::from_secs(60),
            time_wait: Duration::from_secs(60),
        }
    }

    fn modern() -> Self {
        Self {
            congestion: Congestion::Cubic,
            slow_start_limit: 64,
            hystart: true,
            pacing: true,
            idle_restart: IdleRestart::Decay,
            rack: true,
            prr: true,
            undo: true,
            timestamps: true,
            stretch_acks: true,
            ..Self::rfc6298()
        }
    }

    fn bsd() -> Self {
        Self {
            congestion: Congestion::Reno,
            estimator: Estimator::Jacobson,
            initial_rto: Duration::from_secs(6),
            max_rto: Duration::from_secs(64),
            clock: Duration::from_millis(500),
            retries: 12,
            initial_window: 1,
            initial_ssthresh: Some(65535),
            limited_transmit: false,
            sack: false,
            window_scaling: false,
            source_quench: true,
            receive_window: 65535,
            delayed_ack: Duration::from_millis(200),
            ..Self::rfc6298()
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::preset(Preset::Modern)
    }
}
