use super::*;

#[test]
fn only_connected_queues_reach_the_driver() {
    let gate = Arc::new(Gate::default());
    let mut passes = [0, 1].map(|queue| Pass::new(Arc::clone(&gate), queue));
    passes[0].receive(|| panic!("the gate is closed"));
    gate.open(vec![None]);
    assert!(passes[0].may_transmit());
    assert!(!passes[1].may_transmit());
    passes[1].receive(|| panic!("the peer has one queue"));
}

#[test]
fn closing_waits_until_the_ring_has_been_emptied() {
    let gate = Arc::new(Gate::default());
    let mut pass = Pass::new(Arc::clone(&gate), 0);
    gate.open(vec![None]);
    assert!(pass.may_transmit());
    std::thread::scope(|scope| {
        let closing = scope.spawn(|| gate.close());
        while pass.may_transmit() {
            std::thread::yield_now();
        }
        let mut ring = vec![0, 5, 64];
        for _ in 0..ring.len() {
            assert!(!closing.is_finished());
            pass.receive(|| ring.pop().unwrap());
        }
        assert!(ring.is_empty());
    });
    pass.receive(|| panic!("the memory is gone"));
}
