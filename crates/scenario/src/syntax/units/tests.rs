use std::fmt::Debug;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[track_caller]
fn all_mean<T: PartialEq + Debug + Copy>(parse: fn(&str) -> Parsed<T>, value: T, texts: &[&str]) {
    for text in texts {
        assert_eq!(parse(text), Ok(value), "{text}");
    }
}

#[track_caller]
fn all_refused<T: Debug>(parse: fn(&str) -> Parsed<T>, because: &str, texts: &[&str]) {
    for text in texts {
        let problem = parse(text).expect_err(text);
        assert!(problem.contains(because), "{problem}");
        assert!(problem.contains(&quote(text)), "{problem}");
    }
}

#[test]
fn a_count_means_the_same_however_it_is_spelled() {
    let spellings = [
        "10000",
        "10k",
        "10K",
        "10 k",
        "10_000",
        "10 000",
        "10\u{a0}000",
        "1e4",
        "0.01M",
        "+10000",
        "10000.0",
        "010000",
    ];
    all_mean(count, 10_000, &spellings);
    all_mean(count, 1_000_000, &["1M", "1_000_000", "1 000 000", "1000k"]);
    all_mean(count, u64::MAX, &["18446744073709551615"]);
}

#[test]
fn sizes_are_decimal_unless_they_say_binary() {
    all_mean(
        bytes,
        64_000,
        &["64k", "64K", "64kB", "64 KB", "64000 B", "64000 bytes"],
    );
    all_mean(bytes, 65_536, &["64KiB", "64 kib", "64Ki", "0.0625MiB"]);
    all_mean(bytes, 3 << 29, &["1.5GiB"]);
}

#[test]
fn a_bit_rate_means_the_same_however_it_is_spelled() {
    let spellings = [
        "1.5G",
        "1.5 Gbps",
        "1.5gbps",
        "1500M",
        "1500mbit",
        "1.5 Gbit/s",
        "1.5Gb/s",
        "1.5e9",
        "1_500_000_000",
    ];
    all_mean(bits_per_second, 1_500_000_000, &spellings);
}

#[test]
fn a_rate_may_be_a_fraction_and_may_say_per_second() {
    all_mean(rate, 2500.0, &["2500", "2.5k", "2.5k/s", "2500 cps"]);
    all_mean(rate, 0.125, &["0.125", ".125"]);
}

#[test]
fn a_time_means_the_same_however_it_is_spelled() {
    let spellings = [
        "90s",
        "90 s",
        "1.5m",
        "1m30s",
        "1 min 30 sec",
        "90000ms",
        "0.025h",
        "90S",
    ];
    all_mean(time, Duration::from_secs(90), &spellings);
    all_mean(
        time,
        Duration::from_micros(250),
        &["250us", "250µs", "0.25ms"],
    );
    all_mean(time, Duration::ZERO, &["0", "0s", "0.0"]);
}

#[test]
fn a_share_is_a_percentage() {
    all_mean(share, 0.00001, &["0.001%", "0.001 %", "1e-3%"]);
    all_mean(share, 1.0, &["100%"]);
    all_mean(share, 0.0, &["0", "0%"]);
    all_refused(share, "more than 100%", &["100.1%"]);
}

#[test]
fn what_could_mean_two_things_is_refused() {
    all_refused(
        count,
        "ambiguous",
        &["10m", "1,000", "1,5k", "1.000", "10.000"],
    );
    all_refused(rate, "ambiguous", &["10m", "10m/s", "1.500"]);
    all_refused(
        bytes,
        "ambiguous",
        &["10m", "64kb", "64Kb", "8 Mbit", "1,024"],
    );
    let rates = [
        "100m",
        "1.5 GB/s",
        "10MBps",
        "10 MB",
        "1,5 Gbps",
        "5 Mbytes/s",
    ];
    all_refused(bits_per_second, "ambiguous", &rates);
    all_refused(time, "ambiguous", &["10", "0.5", "10M", "1,5s"]);
    all_refused(share, "ambiguous", &["1", "0.01", "0,5%"]);
    assert!(time("1m30").unwrap_err().contains("ambiguous"));
}

#[test]
fn nothing_is_rounded_or_wrapped() {
    all_refused(count, "not a whole number", &["1.5", "1.0005k", "1e-1"]);
    all_refused(bytes, "not a whole number", &["0.1KiB"]);
    all_refused(
        count,
        "too large",
        &["18446744073709551616", "1e20", "1e300"],
    );
    all_refused(count, "negative", &["-1"]);
    all_refused(
        count,
        "is not a count",
        &["", "k", "ten", "inf", "nan", "_1"],
    );
}

#[test]
fn an_unknown_unit_names_the_nearest() {
    all_refused(time, "did you mean `ms`", &["10mss"]);
    all_refused(bits_per_second, "unknown unit", &["10Gpps", "1Gibps"]);
    all_refused(count, "unknown unit", &["10KiB", "10s", "10 5", "0x10"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn whatever_is_read_as_a_count_is_the_same_size_and_bit_rate(
        text in "[0-9._e+ -]{0,45}[kKmMGµé%s]{0,2}",
    ) {
        let _ = (time(&text), share(&text), rate(&text));
        if let Ok(value) = count(&text) {
            prop_assert_eq!(bytes(&text), Ok(value));
            prop_assert_eq!(bits_per_second(&text), Ok(value));
        }
    }

    #[test]
    fn every_count_reads_back_exactly(value: u64) {
        prop_assert_eq!(count(&value.to_string()), Ok(value));
    }
}
