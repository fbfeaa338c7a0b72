//! Keeps the connections to one member for the next request.

use std::sync::Mutex;

use anyhow::Result;
use rorqual_types::sync::lock;

use super::{Connection, Remote};

const MAX_IDLE: usize = 256;

#[derive(Default)]
pub struct Pool(Mutex<Vec<Connection>>);

impl Pool {
    /// Passes over those that the member has closed, as it does after its `idle_timeout`.
    pub async fn take(&self, remote: &Remote) -> Result<Connection> {
        let open = std::iter::from_fn(|| lock(&self.0).pop()).find(|connection| !connection.sender.is_closed());
        match open {
            Some(connection) => Ok(connection),
            None => remote.connect().await,
        }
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

    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn an_open_connection_is_used_again_and_a_closed_one_is_not() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (remote, pool) = (Remote::new(url.parse().unwrap(), Vec::new(), None).unwrap(), Pool::default());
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
}
