//! The only resolver that tests use. It gives out its own address, or loopback ones, and nothing else.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{SRV, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use parking_lot::Mutex;

/// The mock of the agents' makers is an upstream proxy, and a name that leads to loopback is never sent to one.
const KNOWN_ONLY_TO_A_PROXY: [&str; 5] = [
    "anthropic.com.",
    "chatgpt.com.",
    "claude.com.",
    "openai.com.",
    "raw.githubusercontent.com.",
];

pub(crate) struct Resolver {
    pub(crate) address: SocketAddr,
    asked: Arc<Mutex<Vec<String>>>,
}

impl Resolver {
    /// The first label picks a behaviour: `silent`, `forged`, `large`, `missing`, `dual` or `elsewhere`.
    pub(crate) fn start(home: IpAddr) -> Self {
        let (udp, tcp) = bind_one_port_twice(home);
        let resolver = Self {
            address: udp.local_addr().unwrap(),
            asked: Arc::default(),
        };
        let asked = resolver.asked.clone();
        std::thread::spawn(move || serve_udp(&udp, &asked));
        std::thread::spawn(move || serve_tcp(&tcp, home));
        resolver
    }

    pub(crate) fn asked(&self) -> Vec<String> {
        self.asked.lock().clone()
    }
}

/// A port that is free for TCP may be taken for UDP, so this tries until one is free for both.
fn bind_one_port_twice(home: IpAddr) -> (UdpSocket, TcpListener) {
    loop {
        let tcp = TcpListener::bind((home, 0)).unwrap();
        if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()) {
            return (udp, tcp);
        }
    }
}

fn serve_tcp(listener: &TcpListener, home: IpAddr) {
    for mut stream in listener.incoming().flatten() {
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut packet = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut packet).unwrap();
        let reply = answer(&Message::from_vec(&packet).unwrap(), home).to_vec().unwrap();
        let reply_length = (reply.len() as u16).to_be_bytes();
        stream.write_all(&[&reply_length, &reply[..]].concat()).unwrap();
    }
}

fn serve_udp(socket: &UdpSocket, asked: &Mutex<Vec<String>>) {
    let mut packet = [0; 4096];
    let home = socket.local_addr().unwrap().ip();
    while let Ok((length, peer)) = socket.recv_from(&mut packet) {
        let query = Message::from_vec(&packet[..length]).unwrap();
        let name = query.queries[0].name.to_ascii();
        asked.lock().push(name.trim_end_matches('.').into());
        let send = |from: &UdpSocket, reply: &Message| {
            let _ = from.send_to(&reply.to_vec().unwrap(), peer);
        };
        match name.split('.').next() {
            Some("silent") => continue,
            Some("large") => {
                send(socket, &answer(&query, home).truncate());
                continue;
            }
            Some("forged") => {
                let forged = answer(&query, [127, 6, 6, 6].into());
                let mut other_id = forged.clone();
                let mut other_question = forged.clone();
                other_id.metadata.id ^= 1;
                other_question.queries[0].name = Name::from_ascii("other.test.").unwrap();
                send(&UdpSocket::bind("127.0.0.1:0").unwrap(), &forged);
                send(socket, &other_id);
                send(socket, &other_question);
            }
            _ => {}
        }
        send(socket, &answer(&query, home));
    }
}

fn answer(query: &Message, usual: IpAddr) -> Message {
    let question = &query.queries[0];
    let name = question.name.to_ascii();
    let addresses: Vec<IpAddr> = match name.split('.').next() {
        _ if KNOWN_ONLY_TO_A_PROXY.iter().any(|domain| name.ends_with(domain)) => vec![],
        Some("missing") => vec![],
        Some("large") => (1..=200).map(|last| [127, 0, 1, last].into()).collect(),
        Some("dual") => vec![Ipv6Addr::LOCALHOST.into(), [127, 0, 0, 1].into()],
        Some("elsewhere") => vec![[127, 0, 0, 9].into()],
        _ => vec![usual],
    };
    let code = if addresses.is_empty() {
        ResponseCode::NXDomain
    } else {
        ResponseCode::NoError
    };
    let mut reply = Message::error_msg(query.metadata.id, query.metadata.op_code, code);
    reply.metadata.recursion_available = true;
    reply.queries = query.queries.clone();
    let node = Name::from_ascii("node.test.").unwrap();
    if question.query_type == RecordType::SRV {
        reply
            .additionals
            .push(Record::from_rdata(node.clone(), 60, usual.into()));
    }
    let other_records = [
        RData::SRV(SRV::new(0, 0, 27017, node)),
        RData::TXT(TXT::try_new(std::iter::once("from the resolver".as_bytes())).unwrap()),
    ];
    let data = addresses
        .into_iter()
        .map(RData::from)
        .chain(other_records)
        .filter(|data| data.record_type() == question.query_type);
    reply
        .answers
        .extend(data.map(|data| Record::from_rdata(question.name.clone(), 60, data)));
    reply
}
