//! A histogram whose memory follows the values that it has seen.

use std::ops::AddAssign;

use hdrhistogram::Histogram;

use crate::error::Result;
use crate::machine;

/// Three digits are the top eleven bits, so each doubling adds this many buckets.
const DOUBLING: usize = 1024;
/// The buckets in a page.
const PAGE: usize = 64;

/// It has the buckets of an HDR histogram of three significant digits, but only the pages of them
/// that hold samples. So copying, adding and emptying one cost as little as it holds.
///
/// The samples of one burst are mostly alike, so a run in one bucket enters the pages as one.
#[derive(Debug, Clone)]
pub struct Distribution {
    /// The least value of the run's bucket, and how many values that holds.
    run_value: u64,
    run_width: u64,
    run_len: u64,
    /// The samples in the pages.
    len: u64,
    /// For each page's worth of buckets, its place in `pages` counted from one, or zero.
    places: Box<[u16]>,
    pages: Vec<[u64; PAGE]>,
}

/// The low bits of `value` that three digits leave out.
fn bits_lost(value: u64) -> u32 {
    53u32.saturating_sub(value.leading_zeros())
}

fn bucket_of(value: u64) -> usize {
    bits_lost(value) as usize * DOUBLING + (value >> bits_lost(value)) as usize
}

fn highest_in(bucket: usize) -> u64 {
    let lost = (bucket / DOUBLING).saturating_sub(1);
    (((bucket - lost * DOUBLING + 1) as u64) << lost) - 1
}

impl Distribution {
    /// For values of up to this many bits. A greater one counts as the greatest.
    pub fn of_bits(bits: u32) -> Self {
        Self {
            run_value: 0,
            run_width: 1,
            run_len: 0,
            len: 0,
            places: vec![0; bucket_of(1 << bits) / PAGE].into(),
            pages: Vec::new(),
        }
    }

    /// Sets address space aside for every page, so that it never allocates when it records.
    pub fn reserve(&mut self) -> Result<()> {
        let pages = std::mem::replace(&mut self.pages, machine::reserve(self.places.len())?);
        self.pages.extend(pages);
        Ok(())
    }

    /// The bytes that it takes now.
    pub fn memory(&self) -> usize {
        size_of_val(&*self.places) + size_of_val(&*self.pages)
    }

    /// The bytes that it takes with a sample in every page.
    pub fn most_memory(&self) -> usize {
        self.places.len() * (size_of::<u16>() + size_of::<[u64; PAGE]>())
    }

    #[inline(always)]
    pub fn record(&mut self, value: u64) {
        if value.wrapping_sub(self.run_value) >= self.run_width {
            self.start_run(value);
        }
        self.run_len += 1;
    }

    #[cold]
    #[inline(never)]
    fn start_run(&mut self, value: u64) {
        self.add_run(self.run_value, self.run_len);
        let width = 1 << bits_lost(value);
        (self.run_value, self.run_width, self.run_len) = (value & !(width - 1), width, 0);
    }

    /// Records `len` samples of one value.
    #[inline]
    pub fn add_run(&mut self, value: u64, len: u64) {
        if len > 0 {
            let bucket = self.bucket_for(value);
            self.page_mut(bucket / PAGE)[bucket % PAGE] += len;
            self.len += len;
        }
    }

    #[inline]
    fn bucket_for(&self, value: u64) -> usize {
        bucket_of(value).min(self.places.len() * PAGE - 1)
    }

    fn page(&self, index: usize) -> Option<&[u64; PAGE]> {
        Some(&self.pages[usize::from(self.places[index]).checked_sub(1)?])
    }

    #[inline]
    fn page_mut(&mut self, index: usize) -> &mut [u64; PAGE] {
        if self.places[index] == 0 {
            self.pages.push([0; PAGE]);
            self.places[index] = self.pages.len() as u16;
        }
        &mut self.pages[usize::from(self.places[index]) - 1]
    }

    pub fn count(&self) -> u64 {
        self.len + self.run_len
    }

    /// Zero if it is empty.
    pub fn max(&self) -> u64 {
        self.buckets().next_back().map_or(0, |bucket| bucket.0)
    }

    /// Those that hold samples, in rising order: the highest value in each, and its count.
    pub fn buckets(&self) -> impl DoubleEndedIterator<Item = (u64, u64)> {
        let run = self.bucket_for(self.run_value);
        let in_use = move |&index: &usize| self.places[index] != 0 || index == run / PAGE;
        let pages = (0..self.places.len()).filter(in_use);
        let buckets = pages.flat_map(|index| index * PAGE..(index + 1) * PAGE);
        buckets.filter_map(move |bucket| {
            let earlier = self.page(bucket / PAGE).map_or(0, |it| it[bucket % PAGE]);
            let count = earlier + if bucket == run { self.run_len } else { 0 };
            (count > 0).then(|| (highest_in(bucket), count))
        })
    }

    pub fn histogram(&self) -> Histogram<u64> {
        let empty = Histogram::new_with_max(self.max().max(2), 3);
        let mut histogram = empty.expect("the bounds are in range");
        (self.buckets()).for_each(|(value, count)| histogram.saturating_record_n(value, count));
        histogram
    }

    /// The samples that it has gained since it was `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let (mut gained, mut earlier) = (self.clone(), earlier.buckets().peekable());
        gained.clear();
        for (value, count) in self.buckets() {
            let known = earlier.next_if(|it| it.0 == value).map_or(0, |it| it.1);
            gained.add_run(value, count.saturating_sub(known));
        }
        gained
    }

    pub fn clear(&mut self) {
        self.places.fill(0);
        self.pages.clear();
        (self.len, self.run_len) = (0, 0);
    }
}

impl Default for Distribution {
    /// For microseconds.
    fn default() -> Self {
        Self::of_bits(32)
    }
}

impl PartialEq for Distribution {
    fn eq(&self, other: &Self) -> bool {
        self.buckets().eq(other.buckets())
    }
}

impl AddAssign<&Self> for Distribution {
    /// Both are for values of as many bits.
    fn add_assign(&mut self, other: &Self) {
        if other.len > 0 {
            let pages = (0..other.places.len()).filter_map(|at| Some((at, other.page(at)?)));
            for (index, page) in pages {
                let counts = self.page_mut(index).iter_mut().zip(page);
                counts.for_each(|(count, more)| *count += more);
            }
            self.len += other.len;
        }
        self.add_run(other.run_value, other.run_len);
    }
}

#[cfg(test)]
mod tests;
