//! The flows that wait for a request to fall due, in the order in which they came to wait.

/// A ring for each population, which begins and ends at a link of its own. A flow that ends stays
/// listed, until its turn comes or its slot's next flow waits.
#[derive(Debug)]
pub(super) struct Idle {
    /// The populations' and then the flows': the places before and after, plus one. Zero is none.
    links: Vec<[u32; 2]>,
    populations: u32,
}

impl Idle {
    pub fn new(flows: usize, populations: usize) -> Self {
        let mut links = vec![[0; 2]; populations + flows];
        (links.iter_mut().zip(1..=populations as u32)).for_each(|(it, own)| *it = [own; 2]);
        Self {
            links,
            populations: populations as u32,
        }
    }

    pub fn most_memory(flows: usize) -> usize {
        flows * size_of::<[u32; 2]>()
    }

    #[inline]
    fn at(&mut self, place: u32) -> &mut [u32; 2] {
        &mut self.links[place as usize - 1]
    }

    #[inline]
    fn unlink(&mut self, place: u32) {
        let [before, after] = std::mem::take(self.at(place));
        if before != 0 {
            self.at(before)[1] = after;
            self.at(after)[0] = before;
        }
    }

    /// Puts it last.
    #[inline]
    pub fn push(&mut self, population: usize, id: u32) {
        let (head, place) = (population as u32 + 1, self.populations + id + 1);
        self.unlink(place);
        let last = std::mem::replace(&mut self.at(head)[0], place);
        self.at(last)[1] = place;
        *self.at(place) = [last, head];
    }

    #[inline]
    pub fn first(&self, population: usize) -> Option<u32> {
        (self.links[population][1] - 1).checked_sub(self.populations)
    }

    #[inline]
    pub fn pop(&mut self, population: usize) -> Option<u32> {
        let id = self.first(population)?;
        self.unlink(self.populations + id + 1);
        Some(id)
    }
}

#[cfg(test)]
mod tests;
