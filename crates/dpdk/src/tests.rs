//! The wrappers on real DPDK. `scripts/memcheck` runs these under valgrind.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dpdk_sys::fr_port_config;
use freshet_base::stats::Limit;
use freshet_base::timer::Time;
use freshet_engine::device::shared_bytes as pattern;
use freshet_engine::device::{Device, Frame, RxChecksum};
use freshet_engine::{Run, Worker};
use freshet_scenario::Scenario;
use freshet_stats::Phase;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::mbuf::{Chain, Packing, Pool, PoolSize, Stash, free_beyond};
use super::pair::QueuePair;
use super::pools::ANYWHERE;
use super::port::{Port, Started};
use super::window::{WindowPool, Windows};
use super::{Eal, Layout, Mbuf, Nic, Queue};

fn scenario() -> Scenario {
    let line = "loopback --workload rr --response-size 5k --requests 2 --verify \
                --rate 10k --total 40";
    freshet_scenario::scenario_from_args(line.split_whitespace()).unwrap()
}

fn layouts() -> Vec<Layout> {
    let layout = |device| Layout::new(device, 0, 1);
    scenario().devices.iter().map(layout).collect()
}

/// One test has it at a time.
fn eal() -> MutexGuard<'static, Eal> {
    static EAL: LazyLock<Mutex<Eal>> = LazyLock::new(|| {
        // A log that is shown leaves the other tests' standard streams alone.
        let log = ["--log-level=error".into()];
        let mask = sched_getaffinity(None).unwrap();
        let cpu = (0..CpuSet::MAX_CPU).find(|&cpu| mask.is_set(cpu));
        Eal::start(&layouts(), cpu.as_slice(), &log).unwrap().into()
    });
    EAL.lock().unwrap_or_else(PoisonError::into_inner)
}

fn size(buffers: usize, frame: usize) -> PoolSize {
    PoolSize {
        buffers,
        cache: 0,
        frame,
        packing: Packing::Packed,
    }
}

fn pool(eal: &Eal, buffers: usize) -> Pool {
    Pool::new(*eal, size(buffers, 2048), ANYWHERE).unwrap()
}

fn take_all(pool: Pool) -> Vec<Mbuf> {
    let mut stash = Stash::new(pool);
    std::iter::from_fn(|| stash.take()).collect()
}

/// A port that receives what it sends, through a ring of 1023 frames.
fn mirror(eal: &Eal, name: &str, pool: Pool) -> Started {
    let config = fr_port_config {
        queues: 1,
        mtu: 1500,
        rx_descriptors: 1024,
        tx_descriptors: 1024,
        offloads: 0,
    };
    let port = Port::probe(*eal, &format!("net_ring_{name}")).unwrap();
    port.start(config, &[pool]).unwrap()
}

fn receive_all(pair: &mut QueuePair) -> Vec<Mbuf> {
    let (mut all, mut burst) = (Vec::new(), Vec::with_capacity(2000));
    while pair.receive(&mut burst) > 0 {
        all.append(&mut burst);
    }
    all
}

fn panics<T>(work: impl FnOnce() -> T) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

#[test]
fn a_pool_gives_each_buffer_once_and_gets_each_back_however_it_is_freed() {
    let eal = eal();
    let pools = [301, 7].map(|buffers| pool(&eal, buffers));
    let mut mbufs: Vec<_> = pools.into_iter().flat_map(take_all).collect();
    for (number, mbuf) in (0u16..).zip(&mut mbufs) {
        mbuf.reset(2048)
            .as_chunks_mut()
            .0
            .fill(number.to_be_bytes());
    }
    for (number, mbuf) in (0u16..).zip(&mbufs) {
        assert_eq!(mbuf.bytes(), number.to_be_bytes().repeat(1024));
    }
    let mut stash = Stash::new(pools[0]);
    assert_eq!(stash.reserve(1), 0);
    drop(mbufs.remove(0));
    free_beyond(&mut mbufs, 290);
    stash.put(&mut mbufs);
    let free = || pools.map(|pool| take_all(pool).len());
    assert_eq!(free(), [301 - Stash::CAPACITY, 7]);
    drop(stash);
    assert_eq!(free(), [301, 7]);
}

#[test]
fn no_frame_or_window_reaches_beyond_its_buffer() {
    let eal = eal();
    let mut mbufs = take_all(pool(&eal, 1));
    assert!(panics(|| mbufs[0].reset(2049).len()));
    let mut windows = Windows::new(WindowPool::new(*eal, size(1, 0), ANYWHERE).unwrap());
    let beyond = 1..pattern().len() + 1;
    assert!(panics(
        || windows.append(&mut Chain::new(&mut mbufs[0]), beyond)
    ));
    assert!(windows.reserve());
}

#[test]
fn a_chain_arrives_as_one_frame_or_is_counted_and_all_its_parts_return() {
    let eal = eal();
    let pool = pool(&eal, 200);
    let mut windows = Windows::new(WindowPool::new(*eal, size(2, 0), ANYWHERE).unwrap());
    let mut pair = mirror(&eal, "chains", pool).claim(0, RxChecksum::Unknown);
    let mut chained = |end| {
        let mut frame = Stash::new(pool).take().unwrap();
        frame.reset(4).copy_from_slice(b"head");
        let mut chain = Chain::new(&mut frame);
        for range in [3..10, 500..end] {
            assert!(windows.reserve());
            windows.append(&mut chain, range);
        }
        assert!(!windows.reserve());
        vec![frame]
    };
    drop(chained(600));
    assert_eq!(pair.transmit(&mut chained(600)), 1);
    let whole = [b"head", &pattern()[3..10], &pattern()[500..600]].concat();
    assert_eq!(receive_all(&mut pair)[0].bytes(), whole);
    assert_eq!(pair.transmit(&mut chained(3000)), 1);
    assert_eq!((receive_all(&mut pair).len(), pair.discarded()), (0, 1));
    drop(chained(600));
    assert_eq!(take_all(pool).len(), 200);
}

#[test]
fn a_full_ring_leaves_the_rest_in_order_and_a_burst_keeps_to_its_room() {
    let eal = eal();
    let pool = pool(&eal, 1100);
    let mut pair = mirror(&eal, "full", pool).claim(0, RxChecksum::Unknown);
    let mut frames = take_all(pool);
    for (number, frame) in (0u16..).zip(&mut frames) {
        frame.reset(2).copy_from_slice(&number.to_be_bytes());
    }
    assert_eq!(pair.transmit(&mut frames), 1023);
    let mut arrived = Vec::with_capacity(5);
    assert_eq!([(); 2].map(|()| pair.receive(&mut arrived)), [5, 0]);
    arrived.extend(receive_all(&mut pair).into_iter().chain(frames));
    let numbers = (arrived.iter()).map(|it| u16::from_be_bytes(it.bytes().try_into().unwrap()));
    assert!(numbers.eq(0..1100));
}

#[test]
fn a_port_and_a_queue_have_one_owner_at_a_time() {
    let eal = eal();
    let mut started = mirror(&eal, "owned", pool(&eal, 1));
    let second = Port::of_device(*eal, "net_ring_owned,key=value").unwrap_err();
    assert!(second.to_string().contains("the same port"), "{second}");
    let mut claim = || started.claim(0, RxChecksum::Unknown);
    let first = claim();
    assert!(panics(&mut claim));
    drop(first);
    claim();
}

#[test]
fn workers_wait_while_their_pool_is_empty_and_lose_neither_a_byte_nor_an_mbuf() {
    let eal = eal();
    let (run, mut layouts) = (Run::new(&scenario()).unwrap(), layouts());
    // The two ends share one pool, of both sizes together.
    (layouts.iter_mut()).for_each(|it| it.pool = size(200, 2048));
    let mut nics = Nic::open_all(*eal, &layouts).unwrap();
    let mut workers = [0, 1].map(|device| {
        let assignment = run.assignments(device, nics[device].steering()).remove(0);
        let queue = nics[device].queues(&[0]).remove(0);
        let mut worker = Worker::new(assignment, queue, Time(0)).unwrap();
        worker.start(Time(0));
        worker
    });
    let drain = |queue: &mut Queue| std::iter::from_fn(|| queue.allocate()).collect::<Vec<_>>();
    let (mut hoard, mut now) = (Vec::new(), Time(0));
    for turn in 0..1000 {
        now = now + Duration::from_micros(50);
        match turn {
            20..200 => (workers.iter_mut()).for_each(|it| hoard.extend(drain(it.device_mut()))),
            200 => assert_eq!(std::mem::take(&mut hoard).len(), 400),
            _ => {}
        }
        workers.iter_mut().for_each(|it| _ = it.poll(now));
    }
    assert_eq!(workers[0].phase(), Phase::Finished);
    let [(client, mut queue), (server, other)] = workers.map(Worker::finish);
    drop(other);
    let counters = client.all.counters;
    assert_eq!(counters.connections_completed, 40);
    assert_eq!(counters.bytes_received, 40 * 2 * 5000);
    assert_eq!(server.all.counters.bytes_acked, 40 * 2 * 5000);
    assert!(client.held_back[Limit::Device] > 0);
    let kept = queue.allocate().unwrap();
    let mut in_the_ring = vec![queue.allocate().unwrap()];
    queue.transmit(now, &mut in_the_ring);
    drop(queue);
    let note = Nic::audit_all(*eal, &mut nics).unwrap();
    assert!(note.contains("not returned to their pools (1)"), "{note}");
    drop(kept);
    assert_eq!(Nic::audit_all(*eal, &mut nics), None);
}
