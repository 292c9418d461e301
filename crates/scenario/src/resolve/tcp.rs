//! A population's TCP: a preset, with its own keys and the scenario's laid over it.

use freshet_base::error::Result;
use freshet_tcp::config::{Config, Congestion, Dialect, Preset};

use crate::document::Tcp as Keys;
use crate::section::Field;

impl Keys {
    /// That of a population with these keys, where the scenario has `shared`.
    pub(crate) fn dialect_over(&self, shared: &Self) -> Dialect {
        let preset = self
            .preset
            .or(&shared.preset)
            .peek()
            .unwrap_or(Preset::Modern);
        (self.dialect.or(&shared.dialect).peek()).unwrap_or(Config::preset(preset).dialect)
    }
}

/// That of a population that has no use for one.
pub fn unused(own: &Keys, shared: &Keys) -> Config {
    [own, shared]
        .iter()
        .for_each(|keys| keys.skip_all("the workload is over UDP"));
    Config::preset(Preset::Modern)
}

pub fn resolve(own: &Keys, shared: &Keys) -> Result<Config> {
    let mut config = Config::preset(
        own.preset
            .or(&shared.preset)
            .get()
            .unwrap_or(Preset::Modern),
    );

    // The document's bounds keep every cast exact.
    macro_rules! lay {
        ($($key:ident),* => $convert:expr) => {$(
            if let Some(value) = own.$key.or(&shared.$key).get() {
                config.$key = $convert(value);
            }
        )*};
    }
    lay!(
        congestion, estimator, initial_rto, min_rto, max_rto, clock, limited_transmit, sack, rack,
        prr, undo, timestamps, window_scaling, ecn, source_quench, stretch_acks, push_all,
        keepalive, keepalive_interval, fin_wait, dialect, hystart, pacing, idle_restart
        => std::convert::identity
    );
    lay!(retries, keepalive_probes, initial_window, slow_start_limit, receive_window
        => |value| value as _);
    lay!(clear_rtt_after, initial_ssthresh, mss => |value: Option<u64>| value.map(|v| v as _));
    lay!(delayed_ack, time_wait => Option::unwrap_or_default);

    if config.congestion == Congestion::Bbr {
        require_fit_for_bbr(own, shared)?;
        (config.pacing, config.hystart) = (true, false);
    }
    require_ordered_timeouts(own, shared, &config)?;
    require_prerequisites(own, shared, &config)?;
    Ok(config)
}

/// A scenario's key may be meant for the populations that have not chosen BBR themselves.
fn require_fit_for_bbr(own: &Keys, shared: &Keys) -> Result<()> {
    let fallback = if own.congestion.is_set() { own } else { shared };
    let (pacing, hystart) = (
        own.pacing.or(&fallback.pacing),
        own.hystart.or(&fallback.hystart),
    );
    if pacing.get() == Some(false) {
        return Err(pacing
            .error("BBR works by pacing: leave tcp.pacing on, or choose another tcp.congestion"));
    }
    match hystart.get() {
        Some(true) => {
            Err(hystart
                .error("BBR has a start-up of its own, with no HyStart: set tcp.hystart=false"))
        }
        _ => Ok(()),
    }
}

fn require_ordered_timeouts(own: &Keys, shared: &Keys, config: &Config) -> Result<()> {
    let floors = [
        ("min_rto", config.min_rto, own.min_rto.or(&shared.min_rto)),
        (
            "initial_rto",
            config.initial_rto,
            own.initial_rto.or(&shared.initial_rto),
        ),
    ];
    match floors.iter().find(|floor| floor.1 > config.max_rto) {
        Some((name, value, key)) => Err(key.or(own.max_rto.or(&shared.max_rto)).error(format!(
            "tcp.{name} is {value:?}, above tcp.max_rto at {:?}: change one of them",
            config.max_rto
        ))),
        None => Ok(()),
    }
}

/// Refuses a key that asks for something which another has turned off.
fn require_prerequisites(own: &Keys, shared: &Keys, config: &Config) -> Result<()> {
    // A scenario's key may be meant for the populations that have not turned it off themselves.
    let sack_off = |keys: &Keys| !config.sack && (std::ptr::eq(keys, own) || !own.sack.is_set());
    for keys in [own, shared] {
        for key in [&keys.rack, &keys.prr] {
            if sack_off(keys) && key.get_if(false, "every population sets its own") == Some(true) {
                return Err(key.error("this needs SACK: set tcp.sack=true too"));
            }
        }
    }
    let keys = if own.keepalive.is_set() { own } else { shared };
    let tuning = [own, keys]
        .into_iter()
        .find_map(|keys| (keys.keepalive_interval.source()).or(keys.keepalive_probes.source()));
    match tuning {
        Some(source) if config.keepalive.is_none() => {
            Err(source.error("this needs keepalive: set tcp.keepalive to an idle time too"))
        }
        _ => Ok(()),
    }
}
