use super::*;

#[test]
fn softirq_time_is_the_seventh_figure_of_a_cpus_own_line() {
    let earlier = Softirqs::parse("cpu  1 2 3 4 5 6 90 8\ncpu3 1 2 3 4 5 6 70 8\n", 100);
    let now = Softirqs::parse(
        "cpu0 9\ncpu3 1 2 3 4 5 6 220 8\nsoftirq 1 2 3 4 5 6 7\n",
        100,
    );
    assert_eq!(now.since(&earlier, 3), Duration::from_millis(1500));
    assert_eq!(now.since(&earlier, 0), Duration::ZERO);
}
