//! A relay on Linux that damages one TLS record. Linux sends it on with a right TCP checksum.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Host, LIMIT, eventually};

const HEADER_LEN: usize = 5;
const TAG_LEN: usize = 16;

#[derive(Debug, Clone, Copy)]
pub enum Damage {
    /// One bit of the ciphertext.
    Flip,
    /// The record comes twice.
    Repeat,
    /// The stream ends before the record's last byte.
    Cut,
}

/// The damage to the next record in one direction.
#[derive(Clone, Default)]
pub struct Direction(Arc<Mutex<Option<Damage>>>);

impl Direction {
    pub fn damage_next(&self, damage: Damage) {
        *self.0.lock().unwrap() = Some(damage);
    }

    /// Passes on records until one end fails or closes.
    fn copy(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        loop {
            let mut record = vec![0; HEADER_LEN];
            from.read_exact(&mut record)?;
            let end = HEADER_LEN + usize::from(u16::from_be_bytes([record[3], record[4]]));
            record.resize(end, 0);
            from.read_exact(&mut record[HEADER_LEN..])?;
            match self.0.lock().unwrap().take() {
                None => {}
                // In TLS 1.3 the byte before the tag is the record's type.
                Some(Damage::Flip) => record[end - TAG_LEN - 2] ^= 1,
                Some(Damage::Repeat) => record.extend_from_within(..),
                Some(Damage::Cut) => return to.write_all(&record[..end - 1]),
            }
            to.write_all(&record)?;
        }
    }
}

pub struct Relay {
    pub to_server: Direction,
    pub to_client: Direction,
}

impl Relay {
    /// Listens on `port`, runs `start_client`, and joins its one connection to `server`.
    pub fn start<T>(
        host: &Host,
        port: u16,
        server: SocketAddr,
        start_client: impl FnOnce() -> T,
    ) -> (Self, T) {
        let listener = host.listen(("0.0.0.0", port));
        listener.set_nonblocking(true).unwrap();
        let started = start_client();
        let client = Arc::new(eventually("a connection", || listener.accept().ok()).0);
        let server = Arc::new(host.inside(|| TcpStream::connect_timeout(&server, LIMIT).unwrap()));
        let [to_server, to_client] = [(&client, &server), (&server, &client)].map(|(from, to)| {
            let direction = Direction::default();
            let (own, from, to) = (direction.clone(), from.clone(), to.clone());
            from.set_read_timeout(Some(LIMIT)).unwrap();
            to.set_nodelay(true).unwrap();
            thread::spawn(move || {
                let _ = own.copy(&from, &to);
                let _ = to.shutdown(Shutdown::Write);
                // Bytes that were left unread would turn the close into a reset.
                let _ = io::copy(&mut &*from, &mut io::sink());
            });
            direction
        });
        let relay = Self {
            to_server,
            to_client,
        };
        (relay, started)
    }
}
