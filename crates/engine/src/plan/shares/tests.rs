use super::*;

#[test]
fn a_split_is_exact_and_starves_nobody() {
    assert_eq!(split(100, &[3, 0, 1]), [75, 0, 25]);
    assert_eq!(split(3, &[1000, 1, 1]), [1, 1, 1]);
    assert_eq!(
        split(u64::MAX, &[1, 1])
            .iter()
            .map(|&part| u128::from(part))
            .sum::<u128>(),
        u64::MAX.into()
    );
}

#[test]
fn a_worker_with_no_connection_gets_no_part_of_the_total() {
    let whole = Share {
        connections: 1,
        total: Some(9),
        ..Share::default()
    };
    let totals: Vec<_> = share_among_workers(whole, 2, 1)
        .iter()
        .map(|share| share.total)
        .collect();
    assert_eq!(totals, [Some(0), Some(9)]);
}
