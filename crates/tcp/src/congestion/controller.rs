//! What a congestion controller decides. Recovery, idle periods and the limits are the connection's.

use freshet_base::timer::Micros;

use super::cubic::{Cubic, CubicController};
use super::reno::{NewReno, Reno};
use crate::config::Congestion;

/// A connection's variables, as a controller sees them. Sizes are in bytes.
pub(crate) struct Window<'a> {
    pub cwnd: u32,
    pub ssthresh: u32,
    pub snd_wnd: u32,
    pub smss: u32,
    /// In microseconds.
    pub srtt: u32,
    /// The controller's own in congestion avoidance, and zero whenever that begins.
    pub growth: &'a mut u32,
    /// Borrowed, for a controller that [keeps state](Controller::keeps_state).
    pub cubic: &'a mut Option<Cubic>,
}

pub(crate) trait Controller {
    /// Whether it needs more than [`Window::growth`].
    fn keeps_state(&self) -> bool {
        false
    }

    /// Whether it recovers by SACK, where that is agreed, and so may use RACK and PRR.
    fn uses_sack(&self) -> bool {
        true
    }

    /// The bytes that `acked` add in slow start. This is equation 2 of RFC 5681, which a `limit` of
    /// more than one segment stretches only as far as the threshold.
    fn slow_start(&self, window: &Window, acked: u32, limit: u16) -> u32 {
        let most = (u32::from(limit) * window.smss).min(window.ssthresh - window.cwnd);
        acked.min(most.max(window.smss))
    }

    /// The bytes that `acked` add in congestion avoidance.
    fn avoid_congestion(&self, window: &mut Window, acked: u32, now: Micros) -> u32;

    /// The new threshold after a congestion event. `again` is set if recovery was already under way,
    /// and then the threshold is lowered a second time (RFC 5681 4.3).
    fn on_congestion(&self, window: &mut Window, flight: u32, again: bool) -> u32;
}

impl Congestion {
    pub(crate) fn controller(self) -> &'static dyn Controller {
        match self {
            Self::Cubic => &CubicController,
            Self::NewReno => &NewReno,
            Self::Reno | Self::Tahoe => &Reno,
        }
    }
}
