//! Against the equations of RFC 9438, in segments and seconds.

use super::*;

const SMSS: u32 = 1000;

/// A sender whose window is always full, and whose every segment is acknowledged.
struct Flow {
    cubic: Cubic,
    cwnd: u32,
    rtt: f64,
    now: f64,
}

impl Flow {
    fn after_loss_at(segments: u32, rtt: f64) -> Self {
        let mut cubic = Cubic::default();
        let cwnd = cubic.on_congestion(segments * SMSS);
        Self {
            cubic,
            cwnd,
            rtt,
            now: 0.0,
        }
    }

    fn segments(&self) -> f64 {
        f64::from(self.cwnd) / f64::from(SMSS)
    }

    /// The window at `time`.
    fn run_until(&mut self, time: f64) -> f64 {
        while self.now < time {
            let (srtt, now) = ((self.rtt * 1e6) as u32, Micros((self.now * 1e6) as u32));
            self.cwnd += self.cubic.on_ack(self.cwnd, SMSS, SMSS, srtt, now);
            self.now += self.rtt / self.segments();
        }
        self.segments()
    }
}

#[track_caller]
fn assert_near(actual: f64, expected: f64) {
    assert!(
        (actual / expected - 1.0).abs() < 0.005,
        "{actual} is not {expected}"
    );
}

/// Figures 1 and 2.
fn w_cubic(t: f64, w_max: f64, cwnd_epoch: f64) -> f64 {
    0.4 * (t - ((w_max - cwnd_epoch) / 0.4).cbrt()).powi(3) + w_max
}

#[test]
fn the_window_follows_the_cubic_below_and_above_its_last_maximum() {
    let mut flow = Flow::after_loss_at(1000, 0.1);
    // K is 9.09 s.
    for t in [1.0, 4.0, 9.09, 14.0, 18.0] {
        assert_near(flow.run_until(t), w_cubic(t, 1000.0, 700.0));
    }
}

#[test]
fn on_a_short_path_the_window_grows_as_reno_would() {
    // Section 4.3: 3 (1 - 0.7) / (1 + 0.7) = 9/17 a round trip, so 30 segments take 56.7 of them.
    let mut flow = Flow::after_loss_at(100, 0.001);
    assert_near(flow.run_until(0.034), 70.0 + 18.0);
    // Past the window before the loss, it is one a round trip.
    assert_near(flow.run_until(0.0567 + 0.05), 100.0 + 50.0);
}

#[test]
fn a_loss_below_the_last_maximum_lowers_the_plateau() {
    // Section 4.7: W_max = 700 (1 + 0.7) / 2.
    let mut flow = Flow::after_loss_at(1000, 0.1);
    flow.cwnd = flow.cubic.on_congestion(flow.cwnd);
    assert_eq!(flow.cwnd, 490 * SMSS);
    assert_near(flow.run_until(6.4), w_cubic(6.4, 595.0, 490.0));
}

#[test]
fn after_a_timeout_the_curve_starts_at_its_plateau() {
    // Section 4.8: K = 0, and W_max is the window at which slow start ended.
    let mut flow = Flow::after_loss_at(1000, 0.1);
    flow.cubic.on_timeout();
    assert_near(flow.run_until(15.0), w_cubic(15.0, 700.0, 700.0));
}

#[test]
fn idle_time_does_not_move_the_curve() {
    // Section 5.8
    let mut flow = Flow::after_loss_at(1000, 0.01);
    flow.run_until(0.1);
    let before = flow.segments();
    flow.now += 60.0;
    assert!(flow.run_until(60.15) < before * 1.02);
}

#[test]
fn a_round_trip_adds_at_most_half_of_the_window() {
    // Section 4.2: the target is at most 1.5 cwnd.
    let mut cubic = Cubic::default();
    let cwnd = cubic.on_congestion(10 * SMSS);
    let rtt = 10_000_000;
    cubic.on_ack(cwnd, SMSS, SMSS, rtt, Micros(0));
    assert_eq!(cubic.on_ack(cwnd, cwnd, SMSS, rtt, Micros(rtt)), cwnd / 2);
}
