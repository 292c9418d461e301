//! Where the driver has mapped a link's rings, worked out from the handshake.

use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::fs::fstat;
use rustix::io::pread;

/// A ring that lies whole and aligned in the first region.
#[derive(Debug, Clone, Copy)]
pub struct Ring {
    region: usize,
    start: usize,
    slots: u16,
    to_server: bool,
}

impl Ring {
    const HEADER: usize = 128;
    const DESCRIPTOR: usize = 16;

    /// The address that its buffers are offsets from.
    pub fn region(&self) -> usize {
        self.region
    }

    /// Its header's address.
    #[inline(always)]
    pub fn start(&self) -> usize {
        self.start
    }

    /// A power of two.
    #[inline(always)]
    pub fn slots(&self) -> u16 {
        self.slots
    }

    #[inline(always)]
    pub fn is_to_server(&self) -> bool {
        self.to_server
    }

    #[inline(always)]
    pub fn slot(&self, index: u16) -> usize {
        usize::from(index & (self.slots - 1))
    }

    /// A descriptor's address.
    #[inline(always)]
    pub fn descriptor(&self, index: u16) -> usize {
        self.start + Self::HEADER + self.slot(index) * Self::DESCRIPTOR
    }
}

/// One queue's.
#[derive(Debug, Clone, Copy)]
pub struct Rings {
    pub inbound: Ring,
    pub outbound: Ring,
}

/// What a client says of a ring.
#[derive(Debug, Clone, Copy)]
pub struct RingSpec {
    pub to_server: bool,
    pub queue: usize,
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
}

/// What a handshake has said so far.
#[derive(Debug, Default)]
pub struct Handshake {
    first_region: Option<OwnedFd>,
    /// To the client, then to the server, by queue.
    specs: [Vec<RingSpec>; 2],
}

impl Handshake {
    pub fn note_first_region(&mut self, file: &OwnedFd) {
        self.first_region = file.try_clone().ok();
    }

    pub fn note_ring(&mut self, spec: RingSpec) {
        self.specs[usize::from(spec.to_server)].push(spec);
    }

    pub fn rings(&self, to_server: bool) -> usize {
        self.specs[usize::from(to_server)].len()
    }

    /// The longest slot that begins a ring to the server, or 0 if the client has not said.
    pub fn slot_bytes(&self) -> usize {
        /// Its offset in a descriptor.
        const LENGTH: u64 = 4;
        let length = |spec: &RingSpec| {
            let region = self.first_region.as_ref().filter(|_| spec.region == 0)?;
            let at = u64::from(spec.offset) + Ring::HEADER as u64 + LENGTH;
            let mut field = [0; 4];
            pread(region, &mut field, at).ok()?;
            Some(u32::from_ne_bytes(field) as usize)
        };
        self.specs[1].iter().filter_map(length).max().unwrap_or(0)
    }

    /// Each queue's rings, where they can be found.
    pub fn locate(&self, is_server: bool) -> Vec<Option<Rings>> {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        let status = self.first_region.as_ref().and_then(|it| fstat(it).ok());
        let region = status.and_then(|status| mapping(&maps, status.st_ino));
        let [inbound, outbound] = [is_server, !is_server].map(|it| &self.specs[usize::from(it)]);
        let both = |(inbound, outbound)| {
            Some(Rings {
                inbound: place(inbound, region.as_ref()?)?,
                outbound: place(outbound, region.as_ref()?)?,
            })
        };
        inbound.iter().zip(outbound).map(both).collect()
    }
}

/// The only mapping of a memfd, unless there are none or several.
fn mapping(maps: &str, inode: u64) -> Option<Range<usize>> {
    let mut found = maps.lines().filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [addresses, _, _, _, number, name, ..] = fields[..] else {
            return None;
        };
        let (start, end) = addresses.split_once('-')?;
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).ok());
        (name.starts_with("/memfd:") && number.parse() == Ok(inode)).then_some(start?..end?)
    });
    found.next().filter(|_| found.next().is_none())
}

fn place(spec: &RingSpec, region: &Range<usize>) -> Option<Ring> {
    let slots = 1u16.checked_shl(spec.log2_slots.into())?;
    let start = region.start + spec.offset as usize;
    let end = start + Ring::HEADER + Ring::DESCRIPTOR * usize::from(slots);
    (spec.region == 0 && start.is_multiple_of(4) && end <= region.end).then_some(Ring {
        region: region.start,
        start,
        slots,
        to_server: spec.to_server,
    })
}

#[cfg(test)]
mod tests;
