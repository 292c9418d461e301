use super::*;

#[test]
fn a_second_has_only_the_samples_that_are_new() {
    let mut history = History::default();
    let mut gained = |is_past_ramp, values: &mut dyn Iterator<Item = u64>| {
        let (mut copy, mut news) = (LatencyCopy::default(), Counts::new());
        copy.is_past_ramp = is_past_ramp;
        values.for_each(|value| copy.samples.record(value));
        history.advance(&copy, &mut news);
        percentiles(&mut news).map(|it| [it.count, it.min, it.p50, it.p90, it.p999, it.max])
    };
    assert_eq!(gained(false, &mut (5..=5)), Some([1, 5, 5, 5, 5, 5]));
    let thousand = Some([1000, 1, 500, 900, 999, 1000]);
    assert_eq!(gained(false, &mut (1..=1000).chain([5])), thousand);
    assert_eq!(gained(true, &mut (1..=1000)), thousand);
    assert_eq!(gained(true, &mut (1..=1000)), None);
}
