//! What crossed a Linux host's interface, as Wireshark reads it.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use super::{Host, Lab, Process, eventually};

pub struct Capture<'a> {
    lab: &'a Lab,
    host: &'a Host<'a>,
    process: Process,
}

impl<'a> Capture<'a> {
    /// Where the frames are, in the lab.
    pub const FILE: &'static str = "wire.pcapng";

    /// On `eth0`.
    pub fn start(lab: &'a Lab, host: &'a Host<'a>) -> Self {
        Self::on(lab, host, "eth0")
    }

    /// The interface must be in subnet 0, or be `any` on a host that is.
    pub fn on(lab: &'a Lab, host: &'a Host<'a>, interface: &str) -> Self {
        let file = Self::FILE;
        let line = format!("dumpcap -q -i {interface} -B 32 -a duration:120 -w {file}");
        let process = host.start(&line).once_it_prints("File: ");
        Self { lab, host, process }
    }

    /// Ends the capture, and returns `fields` of each frame that matches a display filter.
    pub fn finish<const N: usize>(self, filter: &str, fields: [&str; N]) -> Frames<N> {
        self.flush();
        self.process.interrupt().succeeded();
        let (file, fields) = (Self::FILE, fields.join(" -e "));
        let tshark = self.lab.run(&format!(
            "tshark -n -r {file} -o ip.check_checksum:true -o tcp.check_checksum:true \
             -o udp.check_checksum:true --disable-protocol http -Y '{filter}' -T fields -e {fields}"
        ));
        let frame = |line: &str| {
            let fields: Vec<_> = line.split('\t').map(String::from).collect();
            fields.try_into().unwrap()
        };
        Frames(tshark.succeeded().stdout.lines().map(frame).collect())
    }

    /// Frames reach the file late, but in order.
    fn flush(&self) {
        const MARK: &[u8] = b"the end of the capture";
        let socket = self.host.inside(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.set_broadcast(true).unwrap();
        socket.send_to(MARK, "198.18.0.255:9").unwrap();
        eventually("the capture to be written", || {
            let file = std::fs::read(self.lab.path(Self::FILE)).unwrap();
            file.windows(MARK.len()).rposition(|bytes| bytes == MARK)
        });
    }
}

/// A field that a frame lacks is empty.
pub struct Frames<const N: usize>(pub Vec<[String; N]>);

impl<const N: usize> Frames<N> {
    /// The values that occur in a column, in order.
    pub fn values(&self, column: usize) -> Vec<&str> {
        let values: BTreeSet<_> = self.0.iter().map(|frame| &*frame[column]).collect();
        values.into_iter().filter(|it| !it.is_empty()).collect()
    }

    pub fn largest(&self, column: usize) -> Option<u64> {
        let values = self.values(column).into_iter();
        values.map(|value| value.parse().unwrap()).max()
    }
}
