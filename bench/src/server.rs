//! The web server that the guests download from. It listens on loopback only.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::Result;

pub const DOWNLOAD_SIZE: usize = 16 << 20;

pub struct Server {
    /// As a guest on QEMU's user network reaches it.
    pub url: String,
}

impl Server {
    /// It serves until the process ends.
    pub fn start() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let url = format!("http://10.0.2.2:{}/", listener.local_addr()?.port());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                std::thread::spawn(move || serve(&client));
            }
        });
        Ok(Self { url })
    }
}

fn serve(mut client: &TcpStream) -> io::Result<()> {
    for line in BufReader::new(client).lines() {
        if line?.is_empty() {
            break;
        }
    }
    write!(client, "HTTP/1.0 200 OK\r\nContent-Length: {DOWNLOAD_SIZE}\r\n\r\n")?;
    client.write_all(&vec![b'x'; DOWNLOAD_SIZE])
}
