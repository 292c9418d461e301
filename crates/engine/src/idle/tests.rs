use super::*;

#[test]
fn a_flow_waits_in_one_list_at_its_latest_place() {
    let mut idle = Idle::new(4, 2);
    for (population, id) in [(0, 3), (0, 0), (0, 2), (1, 1), (1, 0), (0, 3)] {
        idle.push(population, id);
    }
    let mut all = |population| Vec::from_iter(std::iter::from_fn(|| idle.pop(population)));
    assert_eq!((all(0), all(1)), (vec![2, 3], vec![1, 0]));
}
