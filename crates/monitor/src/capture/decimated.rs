//! A list of bounded length that stays an even sample of all that it was given.

/// Each class is thinned by itself, and the commonest first, so a rare one is kept whole.
pub struct Decimated<T, const CLASSES: usize> {
    /// Each with its class, and its number within that.
    items: Vec<(T, u8, u64)>,
    room: usize,
    classes: [Class; CLASSES],
}

#[derive(Debug, Clone, Copy, Default)]
struct Class {
    offered: u64,
    /// One in 2 to this power is kept.
    halvings: u32,
}

impl Class {
    fn keeps(&self, number: u64) -> bool {
        number.trailing_zeros() >= self.halvings
    }

    fn kept(&self) -> u64 {
        self.offered.div_ceil(1 << self.halvings)
    }
}

impl<T, const CLASSES: usize> Decimated<T, CLASSES> {
    /// `room` is at least `CLASSES`. This is the only allocation.
    pub fn new(room: usize) -> Self {
        Self {
            items: Vec::with_capacity(room + 1),
            room,
            classes: [Class::default(); CLASSES],
        }
    }

    pub fn push(&mut self, class: u8, item: T) {
        let own = &mut self.classes[usize::from(class)];
        own.offered += 1;
        if own.keeps(own.offered - 1) {
            self.items.push((item, class, own.offered - 1));
        }
        if self.items.len() > self.room {
            if let Some(commonest) = self.classes.iter_mut().max_by_key(|it| it.kept()) {
                commonest.halvings += 1;
            }
            let classes = &self.classes;
            (self.items).retain(|&(_, class, number)| classes[usize::from(class)].keeps(number));
        }
    }

    pub fn omitted(&self) -> u64 {
        self.classes.iter().map(|it| it.offered).sum::<u64>() - self.items.len() as u64
    }

    pub fn into_items(self) -> impl Iterator<Item = T> {
        self.items.into_iter().map(|it| it.0)
    }
}

#[cfg(test)]
mod tests;
