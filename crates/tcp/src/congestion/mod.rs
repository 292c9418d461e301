//! How the congestion window opens, and how far congestion closes it (RFC 5681 3.1 and 4.1).

mod cubic;

pub(super) use cubic::Cubic;
use freshet_base::timer::Time;

use super::Config;
use super::config::Congestion;
use super::connection::{Connection, Status};
use super::context::{Context, Pools, Profile};

impl Connection {
    /// IW.
    #[inline]
    pub(super) fn initial_window(&self, profile: &Profile) -> u32 {
        (u32::from(profile.config.initial_window) * self.smss()).min(Config::MAX_WINDOW)
    }

    /// Sets the window that follows the handshake: one segment if a SYN was lost.
    #[inline]
    pub(super) fn open_window(&mut self, profile: &Profile) {
        self.ssthresh = profile.config.initial_ssthresh.unwrap_or(u32::MAX);
        self.cwnd = match self.has_resent_syn() {
            true => self.smss(),
            false => self.initial_window(profile),
        };
    }

    /// RFC 5681 4.1: after more than an RTO without sending, the window is at most IW.
    #[inline(always)]
    pub(super) fn restart_if_idle(&mut self, cx: &Context) {
        let restart_window = self.initial_window(cx.profile);
        if self.cwnd > restart_window
            && self.flight() == 0
            && cx.now.micros().since(self.timed_at) > self.rto(cx.profile)
        {
            self.cwnd = restart_window;
            self.growth = 0;
        }
    }

    /// A window grows only while it is being used (RFC 9438 5.8), so each transmission notes that.
    #[inline(always)]
    pub(super) fn note_window_use(&mut self) {
        let is_full = self.flight() + self.smss() > self.cwnd;
        self.status.set(Status::CWND_LIMITED, is_full);
        if self.cwnd < self.ssthresh {
            self.growth = self.growth.max(self.flight());
        }
    }

    /// Opens the window for `acked` new bytes. Slow start adds at most `limit` segments.
    #[inline(always)]
    pub(super) fn grow(&mut self, acked: u32, limit: u16, cx: &mut Context) {
        if self.cwnd < self.ssthresh {
            if self.cwnd / 2 < self.growth {
                self.slow_start(acked, limit, cx.profile);
            }
        } else if self.is(Status::CWND_LIMITED) {
            self.avoid_congestion(acked, cx.profile, cx.pools, cx.now);
        }
    }

    #[inline(never)]
    fn slow_start(&mut self, acked: u32, limit: u16, profile: &Profile) {
        let smss = self.smss();
        let increase = match profile.config.congestion {
            Congestion::Reno | Congestion::Tahoe => smss,
            // Equation 2, which a larger limit stretches only as far as the threshold.
            Congestion::NewReno | Congestion::Cubic => {
                let most = (u32::from(limit) * smss).min(self.ssthresh - self.cwnd);
                acked.min(most.max(smss))
            }
        };
        self.cwnd = self.cwnd.saturating_add(increase).min(Config::MAX_WINDOW);
        if self.cwnd >= self.ssthresh {
            self.growth = 0;
        }
    }

    #[inline(never)]
    fn avoid_congestion(&mut self, acked: u32, profile: &Profile, pools: &mut Pools, now: Time) {
        let smss = self.smss();
        let increase = match profile.config.congestion {
            // Equation 3, but ACKs that divide a segment count as one.
            Congestion::Reno | Congestion::Tahoe => {
                self.growth += acked.min(smss);
                if self.growth < smss {
                    return;
                }
                self.growth %= smss;
                (smss * smss / self.cwnd.max(smss)).max(1)
            }
            // One segment for each window of bytes acknowledged.
            Congestion::NewReno => {
                self.growth += acked;
                if self.growth < self.cwnd {
                    return;
                }
                self.growth = (self.growth - self.cwnd).min(self.cwnd);
                smss
            }
            Congestion::Cubic => {
                let index = self.borrow_extra(pools);
                let cubic = pools.extras[index].cubic.get_or_insert_default();
                let srtt = self.rtt.srtt().unwrap_or(0);
                cubic.on_ack(self.cwnd.max(smss), acked, smss, srtt, now.micros())
            }
        };
        self.cwnd = self.cwnd.saturating_add(increase).min(Config::MAX_WINDOW);
    }

    /// Lowers `ssthresh` for a congestion event, and returns it without its floor of two segments.
    /// `flight` leaves out limited transmits. `again` is set if recovery was already under way.
    pub(super) fn lower_threshold(
        &mut self,
        flight: u32,
        again: bool,
        cubic: &mut Option<Cubic>,
        profile: &Profile,
    ) -> u32 {
        // RFC 5681 4.3: a second sign of congestion lowers the threshold a second time.
        let ceiling = if again { self.ssthresh } else { u32::MAX };
        let lowered = match profile.config.congestion {
            // Equation 4.
            Congestion::NewReno => flight.min(ceiling) / 2,
            Congestion::Reno | Congestion::Tahoe => {
                let half = self.cwnd.min(self.snd_wnd).min(ceiling) / 2;
                half - half % self.smss()
            }
            Congestion::Cubic => {
                let window = if again { self.ssthresh } else { self.cwnd };
                cubic.get_or_insert_default().on_congestion(window)
            }
        };
        self.ssthresh = lowered.max(2 * self.smss());
        self.growth = 0;
        self.status |= Status::SEND_CWR;
        lowered
    }
}
