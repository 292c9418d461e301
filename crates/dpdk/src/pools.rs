//! The pools of one device.

use std::io;

use super::Eal;
use super::layout::Layout;
use super::mbuf::{Pool, PoolSize};
use super::offloads::Offloads;
use super::window::WindowPool;

/// Any NUMA node.
pub(super) const ANYWHERE: i32 = -1;

pub(super) struct Pools {
    /// One for each worker.
    pub sending: Vec<Pool>,
    /// One for each queue.
    pub receiving: Vec<Pool>,
    /// One for each worker, or none.
    pub windows: Vec<WindowPool>,
    /// The device's NUMA node had no room for some of them.
    pub are_remote: bool,
}

impl Pools {
    /// Prefers NUMA node `socket`. `given` are sending pools that another device has too.
    pub fn new(
        eal: Eal,
        layout: &Layout,
        (queues, offloads, socket): (usize, Offloads, i32),
        given: Option<&[Pool]>,
    ) -> io::Result<Self> {
        let workers = layout.config.workers();
        let mut node = Node {
            socket,
            overflowed: false,
        };
        let mut pools = |count, size| node.make(count, |socket| Pool::new(eal, size, socket));
        let sending = match given {
            Some(given) => given.to_vec(),
            // The driver frees a queue's mbufs into one pool, and a worker may send another's.
            None if offloads.contains(Offloads::FAST_FREE) => {
                let buffers = workers * layout.pool.buffers;
                let size = PoolSize {
                    buffers,
                    ..layout.pool
                };
                pools(1, size)?.repeat(workers)
            }
            None => pools(workers, layout.pool)?,
        };
        let receiving = match layout.receive_pool {
            Some(size) => pools(queues, size)?,
            None => sending[..queues].to_vec(),
        };
        let windows = match layout.window_pool {
            Some(size) if offloads.contains(Offloads::CHAINS) => {
                node.make(workers, |socket| WindowPool::new(eal, size, socket))?
            }
            _ => Vec::new(),
        };
        Ok(Self {
            sending,
            receiving,
            windows,
            are_remote: node.overflowed,
        })
    }
}

struct Node {
    socket: i32,
    overflowed: bool,
}

impl Node {
    fn make<T>(&mut self, count: usize, on: impl Fn(i32) -> io::Result<T>) -> io::Result<Vec<T>> {
        let one = |_| match on(self.socket) {
            Err(_) if self.socket != ANYWHERE => {
                self.overflowed = true;
                on(ANYWHERE)
            }
            made => made,
        };
        (0..count).map(one).collect()
    }
}
