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
pub struct Offer {
    pub to_server: bool,
    pub queue: usize,
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
}

/// What a handshake has said so far.
#[derive(Debug, Default)]
pub struct Survey {
    first_region: Option<OwnedFd>,
    /// To the client, then to the server, by queue.
    offers: [Vec<Offer>; 2],
}

impl Survey {
    pub fn note_first_region(&mut self, file: &OwnedFd) {
        self.first_region = file.try_clone().ok();
    }

    pub fn note_ring(&mut self, offer: Offer) {
        self.offers[usize::from(offer.to_server)].push(offer);
    }

    pub fn rings(&self, to_server: bool) -> usize {
        self.offers[usize::from(to_server)].len()
    }

    /// The longest slot that begins a ring to the server, or 0 if the client has not said.
    pub fn slot_bytes(&self) -> usize {
        /// Its offset in a descriptor.
        const LENGTH: u64 = 4;
        let length = |offer: &Offer| {
            let region = self.first_region.as_ref().filter(|_| offer.region == 0)?;
            let at = u64::from(offer.offset) + Ring::HEADER as u64 + LENGTH;
            let mut field = [0; 4];
            pread(region, &mut field, at).ok()?;
            Some(u32::from_ne_bytes(field) as usize)
        };
        self.offers[1].iter().filter_map(length).max().unwrap_or(0)
    }

    /// Each queue's rings, where they can be found.
    pub fn locate(&self, is_server: bool) -> Vec<Option<Rings>> {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        let status = self.first_region.as_ref().and_then(|it| fstat(it).ok());
        let region = status.and_then(|status| mapping(&maps, status.st_ino));
        let [inbound, outbound] = [is_server, !is_server].map(|it| &self.offers[usize::from(it)]);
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

fn place(offer: &Offer, region: &Range<usize>) -> Option<Ring> {
    let slots = 1u16.checked_shl(offer.log2_slots.into())?;
    let start = region.start + offer.offset as usize;
    let end = start + Ring::HEADER + Ring::DESCRIPTOR * usize::from(slots);
    (offer.region == 0 && start.is_multiple_of(4) && end <= region.end).then_some(Ring {
        region: region.start,
        start,
        slots,
        to_server: offer.to_server,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_found_only_if_it_is_mapped_once() {
        let line = "7f00a000-7f00c000 rw-s 00000000 00:01 1027   /memfd:memif_region_0 (deleted)\n";
        let others =
            "1000-2000 r--p 00000000 fe:00 1027   /usr/bin/freshet\n3000-4000 rw-p 0 00:00 0\n";
        let maps = format!("{others}{line}");
        assert_eq!(mapping(&maps, 1027), Some(0x7f00_a000..0x7f00_c000));
        assert_eq!(mapping(&maps, 1028), None);
        assert_eq!(mapping(&line.repeat(2), 1027), None);
    }

    #[test]
    fn a_slots_length_is_read_from_the_first_descriptor_of_a_ring_to_the_server() {
        let region = OwnedFd::from(tempfile::tempfile().unwrap());
        let mut survey = Survey::default();
        survey.note_first_region(&region);
        let mut after_offering = |to_server, offset: u32| {
            rustix::io::pwrite(&region, &9088u32.to_ne_bytes(), u64::from(offset) + 132).unwrap();
            survey.note_ring(Offer {
                to_server,
                queue: 0,
                region: 0,
                offset,
                log2_slots: 7,
            });
            survey.slot_bytes()
        };
        assert_eq!(after_offering(false, 0), 0);
        assert_eq!(after_offering(true, 4096), 9088);
    }

    #[test]
    fn a_ring_must_lie_whole_and_aligned_in_the_first_region() {
        let fits = |region, offset, log2_slots| {
            let offer = Offer {
                to_server: true,
                queue: 0,
                region,
                offset,
                log2_slots,
            };
            place(&offer, &(0x1000..0x2000)).is_some()
        };
        // 128 slots take 128 + 128 * 16 bytes.
        assert!(fits(0, 4096 - 2176, 7));
        assert!(!fits(0, 4096 - 2172, 7));
        assert!(!fits(0, 2, 7));
        assert!(!fits(1, 0, 7));
        assert!(!fits(0, u32::MAX - 3, 7));
        assert!(!fits(0, 0, 16));
    }
}
