//! The queues in which flows wait for a handshake's share of the CPU, or for a buffer.

use std::collections::VecDeque;

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_base::stats::Counters;

/// What a flow waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// A buffer to receive into. It has closed its window.
    Receive,
    /// The same, before its handshake has begun.
    Greet,
    Send,
    /// To go on with its handshake. That comes before beginning another, so an overloaded worker keeps
    /// finishing them.
    Continue,
    Begin,
}

impl Wait {
    /// In the order in which they are served.
    pub(super) const ALL: [Self; 5] = [
        Self::Receive,
        Self::Send,
        Self::Continue,
        Self::Greet,
        Self::Begin,
    ];

    /// Whether its turn may take as long as a signature does.
    pub fn is_costly(self) -> bool {
        matches!(self, Self::Continue | Self::Begin)
    }
}

pub(super) struct Waiting {
    queues: Vec<VecDeque<u32>>,
    /// By flow, a bit for each queue that it is in. These outlive a connection, as its places do.
    marks: Vec<u8>,
    total: usize,
}

impl Waiting {
    pub fn new(flows: usize) -> Result<Self> {
        let queues = Wait::ALL.map(|_| machine::reserve(flows).map(VecDeque::from));
        Ok(Self {
            queues: queues.into_iter().collect::<Result<_>>()?,
            marks: vec![0; flows],
            total: 0,
        })
    }

    pub fn most_memory(flows: usize) -> usize {
        flows * (Wait::ALL.len() * size_of::<u32>() + 1)
    }

    #[inline]
    pub fn len(&self, wait: Wait) -> usize {
        self.queues[wait as usize].len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.total == 0
    }

    pub fn has(&self, flow: u32) -> bool {
        self.marks[flow as usize] != 0
    }

    /// Returns false if it was there already.
    pub fn add(&mut self, wait: Wait, flow: u32) -> bool {
        let (marks, mark) = (&mut self.marks[flow as usize], 1 << wait as u8);
        let is_new = *marks & mark == 0;
        if is_new {
            *marks |= mark;
            self.total += 1;
            self.queues[wait as usize].push_back(flow);
        }
        is_new
    }

    /// The same, where a pool is empty.
    #[cold]
    pub fn add_for_room(&mut self, wait: Wait, flow: u32, counters: &mut Counters) {
        counters.tls_buffer_waits += u64::from(self.add(wait, flow));
    }

    pub fn take(&mut self, wait: Wait) -> Option<u32> {
        let queue = &mut self.queues[wait as usize];
        let flow = queue.pop_front()?;
        self.total -= 1;
        if queue.is_empty() {
            // It starts again from its first page, and so touches few.
            queue.clear();
        }
        self.marks[flow as usize] &= !(1 << wait as u8);
        Some(flow)
    }
}
