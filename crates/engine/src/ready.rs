//! The queues in which flows wait for a turn. A worker has one for each population, and a flow is in
//! one at most, so they take their room in blocks from one pool.

use freshet_base::error::Result;
use freshet_base::pool::Slab;

/// The flows in a block, which is then 1 KiB.
const BLOCK: u32 = 255;

#[derive(Debug)]
struct Block {
    ids: [u32; BLOCK as usize],
    next: u32,
}

impl Default for Block {
    fn default() -> Self {
        Self {
            ids: [0; _],
            next: 0,
        }
    }
}

/// First in, first out. It always holds the block that its next flow will go in.
#[derive(Debug)]
pub(super) struct Queue {
    len: u32,
    /// Each is a block, and a place in it.
    front: (u32, u32),
    back: (u32, u32),
}

impl Queue {
    #[inline]
    pub fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

#[derive(Debug)]
pub(super) struct Queues {
    blocks: Slab<Block>,
    waiting: u32,
}

impl Queues {
    pub fn new(flows: usize, queues: usize) -> Result<Self> {
        Ok(Self {
            blocks: Slab::new(Self::blocks(flows, queues))?,
            waiting: 0,
        })
    }

    /// A queue's first and last blocks may be nearly empty.
    fn blocks(flows: usize, queues: usize) -> usize {
        flows / BLOCK as usize + 2 * queues
    }

    pub fn most_memory(flows: usize, queues: usize) -> usize {
        Slab::<Block>::most_memory(Self::blocks(flows, queues))
    }

    pub fn add_queue(&mut self) -> Queue {
        let start = (self.blocks.lend(), 0);
        Queue {
            len: 0,
            front: start,
            back: start,
        }
    }

    /// Whether no flow waits in any of them.
    #[inline]
    pub fn are_empty(&self) -> bool {
        self.waiting == 0
    }

    #[inline]
    pub fn push(&mut self, queue: &mut Queue, id: u32) {
        let (block, place) = queue.back;
        self.blocks[block].ids[place as usize] = id;
        queue.back.1 += 1;
        queue.len += 1;
        self.waiting += 1;
        if queue.back.1 == BLOCK {
            self.extend(queue);
        }
    }

    #[cold]
    fn extend(&mut self, queue: &mut Queue) {
        let next = self.blocks.lend();
        self.blocks[queue.back.0].next = next;
        queue.back = (next, 0);
    }

    #[inline]
    pub fn pop(&mut self, queue: &mut Queue) -> Option<u32> {
        let id = self.peek(queue, 0)?;
        queue.front.1 += 1;
        queue.len -= 1;
        self.waiting -= 1;
        if queue.front.1 == BLOCK {
            self.shorten(queue);
        }
        Some(id)
    }

    #[cold]
    fn shorten(&mut self, queue: &mut Queue) {
        let spent = queue.front.0;
        queue.front = (self.blocks[spent].next, 0);
        self.blocks.take_back(spent);
    }

    /// The flow that has `ahead` before it, which is less than a block's worth.
    #[inline]
    pub fn peek(&self, queue: &Queue, ahead: u32) -> Option<u32> {
        (ahead < queue.len).then(|| {
            let (first, place) = (&self.blocks[queue.front.0], queue.front.1 + ahead);
            match first.ids.get(place as usize) {
                Some(&id) => id,
                None => self.blocks[first.next].ids[(place - BLOCK) as usize],
            }
        })
    }
}

#[cfg(test)]
mod tests;
