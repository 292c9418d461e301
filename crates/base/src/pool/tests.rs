use super::*;

#[test]
fn a_list_keeps_its_items_as_it_grows_and_when_the_pool_is_full() {
    let mut pool = ListPool::<u8>::new(64, 64).unwrap();
    let mut list = List::default();
    for item in 0..32 {
        pool.edit(&mut list, 1).unwrap().extend(&[item]);
    }
    assert!(pool.edit(&mut list, 1).is_none());
    assert!(pool.get(list).iter().copied().eq(0..32));
    pool.release(&mut list);
    assert_eq!(pool.lent(), 0);
    assert!(pool.edit(&mut list, 32).is_some());
}
