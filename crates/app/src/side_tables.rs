//! What a few workloads keep for each flow, beyond the 17 bytes of its session.

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_base::pool::List;
use freshet_scenario::{Field, Population, Protocol, Role, Transport};

use super::application::Context;
use super::datagrams::{Tally, Window};
use super::variables::Scope;

/// One worker's. A table that no population needs is empty, and pages are touched when first used.
#[derive(Debug, Default)]
pub struct SideTables {
    ordinals: Vec<u32>,
    currents: Vec<u32>,
    latenesses: Vec<u32>,
    /// Each is a [`List`] in the scratch pool: a player's early bytes, or the routes of a server's
    /// pipelined requests.
    lists: Vec<u64>,
    echoes: Vec<u8>,
    echo_len: usize,
    /// Of UDP streams. These grow with the flows that are in use, within the room that they have.
    tallies: Vec<Tally>,
    windows: Vec<Window>,
}

/// Which tables some populations need.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    ordinals: bool,
    currents: bool,
    lists: bool,
    tallies: bool,
    windows: bool,
    echo_len: usize,
    pub has_request_rate: bool,
    /// The most that a text with variables can come to.
    pub longest_text: usize,
}

impl Needs {
    pub fn of<'a>(populations: impl IntoIterator<Item = &'a Population>) -> Self {
        let mut needs = Self::default();
        for population in populations {
            let protocol = &population.workload.protocol;
            if matches!(protocol, Protocol::Bulk { .. }) && population.uses(Transport::Udp) {
                (needs.tallies, needs.windows) = (true, population.role() == Role::Server);
            }
            let numbers = Numbers::of(protocol);
            needs.ordinals |= numbers.connections;
            needs.currents |= numbers.requests || protocol.http_list().is_some();
            if let Some(script) = protocol.script() {
                let longest = script.templates.iter().map(|it| it.longest(&script.rows));
                needs.longest_text = longest.fold(needs.longest_text, usize::max);
                (needs.lists, needs.echo_len) = (true, needs.echo_len.max(script.echo_len));
            } else if let Some(list) = protocol.http_list() {
                let texts = list.entries.iter().filter(|it| it.has_variables());
                let longest = texts.map(|it| it.longest_text(&list.rows));
                (needs.lists, needs.longest_text) =
                    (true, longest.fold(needs.longest_text, usize::max));
            }
        }
        needs
    }

    /// The most bytes of [`SideTables`].
    pub fn memory(self, flows: usize) -> usize {
        flows
            * (4 * (usize::from(self.ordinals) + usize::from(self.currents))
                + 4 * usize::from(self.has_request_rate)
                + 8 * usize::from(self.lists)
                + self.echo_len
                + size_of::<Tally>() * usize::from(self.tallies)
                + size_of::<Window>() * usize::from(self.windows))
    }
}

/// What a workload's variables need counted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Numbers {
    pub connections: bool,
    /// A script's. HTTP counts its own.
    pub requests: bool,
}

impl Numbers {
    pub fn of(protocol: &Protocol) -> Self {
        let is_own = |it| {
            matches!(
                it,
                Field::Connection | Field::Column(_) | Field::ColumnInTarget(_)
            )
        };
        Self {
            connections: protocol.fields().any(is_own),
            requests: protocol.script().is_some()
                && protocol.fields().any(|it| it == Field::Request),
        }
    }
}

impl SideTables {
    pub fn new(flows: usize, needs: Needs) -> Result<Self> {
        Ok(Self {
            ordinals: vec![0; flows * usize::from(needs.ordinals)],
            currents: vec![0; flows * usize::from(needs.currents)],
            latenesses: vec![0; flows * usize::from(needs.has_request_rate)],
            lists: vec![0; flows * usize::from(needs.lists)],
            echoes: vec![0; flows * needs.echo_len],
            echo_len: needs.echo_len,
            tallies: machine::reserve(flows * usize::from(needs.tallies))?,
            windows: machine::reserve(flows * usize::from(needs.windows))?,
        })
    }

    /// What a stream's receiver has counted, or its sender has been told.
    #[inline(always)]
    pub(super) fn tally(&mut self, flow: u32) -> &mut Tally {
        entry(&mut self.tallies, flow)
    }

    #[inline(always)]
    pub(super) fn window(&mut self, flow: u32) -> &mut Window {
        entry(&mut self.windows, flow)
    }

    /// How many of its population's connections this worker opened before it.
    #[inline]
    pub(super) fn ordinal(&self, flow: u32) -> u32 {
        self.ordinals.get(flow as usize).map_or(0, |it| *it)
    }

    /// A player's count of transactions, or the place in its list of an HTTP message in hand.
    #[inline]
    pub(super) fn current(&self, flow: u32) -> u32 {
        self.currents.get(flow as usize).map_or(0, |it| *it)
    }

    #[inline]
    pub(super) fn set_current(&mut self, flow: u32, value: u32) {
        self.currents[flow as usize] = value;
    }

    /// Under a request rate, how many microseconds after it was due its last transaction began. Its
    /// latency includes those, and its timeout does not.
    #[inline]
    pub fn lateness(&self, flow: u32) -> u32 {
        self.latenesses.get(flow as usize).map_or(0, |it| *it)
    }

    #[inline]
    pub fn set_lateness(&mut self, flow: u32, micros: u32) {
        self.latenesses[flow as usize] = micros;
    }

    /// A player's.
    #[inline]
    pub(super) fn scope(&mut self, flow: u32) -> Scope<'_> {
        Scope {
            ordinal: self.ordinal(flow),
            request: self.current(flow),
            echo: self.echo(flow),
        }
    }

    #[inline]
    pub(super) fn has_list(&self, flow: u32) -> bool {
        self.lists[flow as usize] != 0
    }

    pub(super) fn with_list<R>(&mut self, flow: u32, edit: impl FnOnce(&mut List) -> R) -> R {
        let mut list = List::from_bits(self.lists[flow as usize]);
        let result = edit(&mut list);
        self.lists[flow as usize] = list.to_bits();
        result
    }

    /// The first bytes of the last line that it heard.
    #[inline]
    pub(super) fn echo(&mut self, flow: u32) -> &mut [u8] {
        &mut self.echoes[flow as usize * self.echo_len..][..self.echo_len]
    }
}

#[inline(always)]
fn entry<T: Default>(table: &mut Vec<T>, flow: u32) -> &mut T {
    if table.len() <= flow as usize {
        machine::rarely();
        table.resize_with(flow as usize + 1, T::default);
    }
    &mut table[flow as usize]
}

impl Context<'_> {
    /// Gives a new connection the next number.
    pub(super) fn number_connection(&mut self) {
        if self.workload.numbers.connections {
            self.side.ordinals[self.flow as usize] = self.workload.opened;
        }
        if self.workload.numbers.requests {
            self.side.set_current(self.flow, 0);
        }
        if self.workload.has_request_rate {
            self.side.set_lateness(self.flow, 0);
        }
        self.workload.opened = self.workload.opened.wrapping_add(1);
    }

    /// Copies the start of the flow's list, and says how much that was.
    pub(super) fn peek_list(&mut self, out: &mut [u8]) -> usize {
        let bytes = self
            .scratch
            .get(self.side.with_list(self.flow, |list| *list));
        let len = bytes.len().min(out.len());
        out[..len].copy_from_slice(&bytes[..len]);
        len
    }

    /// Drops up to `len` bytes from its start. An empty list is returned to the pool.
    #[cold]
    pub(super) fn drop_from_list(&mut self, len: usize) {
        self.side
            .with_list(self.flow, |list| match self.scratch.edit(list, 0) {
                Some(mut bytes) if len < bytes.len() => bytes.remove(0..len),
                _ => self.scratch.release(list),
            });
    }
}
