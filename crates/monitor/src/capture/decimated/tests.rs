use super::*;

#[test]
fn common_items_are_spread_evenly_and_rare_ones_all_kept() {
    let mut list = Decimated::<u32, 2>::new(100);
    let is_rare = |item: &u32| item % 10_000 == 77;
    (0..100_000).for_each(|item| list.push(is_rare(&item).into(), item));
    let omitted = list.omitted();
    let (rare, common): (Vec<_>, Vec<_>) = list.into_items().partition(is_rare);
    assert_eq!(rare.len(), 10);
    assert!((45..=90).contains(&common.len()));
    assert_eq!(omitted as usize + rare.len() + common.len(), 100_000);
    let edges: Vec<_> = common.into_iter().chain([100_000]).collect();
    assert!(edges[0] == 0 && edges.windows(2).all(|it| it[1] - it[0] < 2100));
}
