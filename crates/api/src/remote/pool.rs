//! Keeps the connections to one member for the next request.

use std::sync::Mutex;

use anyhow::Result;
use rorqual_types::sync::lock;

use super::{Connection, Remote};

const MAX_IDLE: usize = 256;

#[derive(Default)]
pub struct Pool(Mutex<Vec<Connection>>);

impl Pool {
    /// Passes over those that the other end closes, as a member does after its `idle_timeout`, and a proxy after any answer.
    pub async fn take(&self, remote: &Remote) -> Result<Connection> {
        for mut connection in std::iter::from_fn(|| lock(&self.0).pop()) {
            // `is_closed` would miss one that is just closing.
            if connection.sender.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        remote.connect().await
    }

    pub fn give_back(&self, connection: Connection) {
        let mut idle = lock(&self.0);
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    fn remote_at(listener: &TcpListener) -> Remote {
        let url = format!("http://{}", listener.local_addr().unwrap());
        Remote::new(url.parse().unwrap(), Vec::new(), None).unwrap()
    }

    #[tokio::test]
    async fn an_open_connection_is_used_again_and_a_closed_one_is_not() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (remote, pool) = (remote_at(&listener), Pool::default());
        pool.give_back(pool.take(&remote).await.unwrap());
        let (members_end, _) = listener.accept().await.unwrap();

        let reused = pool.take(&remote).await.unwrap();
        assert!(lock(&pool.0).is_empty());
        pool.give_back(reused);

        drop(members_end);
        while !lock(&pool.0)[0].sender.is_closed() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        assert!(!pool.take(&remote).await.unwrap().sender.is_closed());
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn no_request_fails_behind_a_proxy_that_closes_after_each_answer() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (remote, pool) = (remote_at(&listener), Pool::default());
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                let mut lines = BufReader::new(&mut socket).lines();
                while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
                socket.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok").await.unwrap();
            }
        });
        for _ in 0..1000 {
            let mut connection = pool.take(&remote).await.unwrap();
            assert_eq!(connection.get("/").await.unwrap(), "ok");
            pool.give_back(connection);
        }
    }
}
