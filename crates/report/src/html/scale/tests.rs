use super::*;

#[test]
fn ticks_are_round_numbers_that_cover_the_values() {
    let ticks = |spacing, values: [f64; 2]| Scale::new(spacing, values.into_iter()).ticks;
    assert_eq!(
        ticks(Spacing::FromZero, [3.0, 70.0]),
        [0.0, 20.0, 40.0, 60.0, 80.0]
    );
    assert_eq!(
        ticks(Spacing::Tight, [9.0, 31.0]),
        [10.0, 15.0, 20.0, 25.0, 30.0]
    );
    assert_eq!(
        ticks(Spacing::Logarithmic, [35.0, 101.0]),
        [10.0, 100.0, 1000.0]
    );
}

#[test]
fn no_values_leave_an_axis_without_length() {
    let odd = [0.0, -5.0, 1e-300, 7e20, 1e308, f64::NAN, f64::INFINITY];
    for spacing in [Spacing::FromZero, Spacing::Tight, Spacing::Logarithmic] {
        for value in odd {
            let scale = Scale::new(spacing, [value].into_iter());
            assert!((0.0..=1.0).contains(&scale.share(value)), "{scale:?}");
        }
    }
}
