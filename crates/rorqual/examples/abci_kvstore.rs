//! tendermint-abci's key-value store, unchanged. `abci_kvstore HOST:PORT` serves it, and `abci_kvstore HOST:PORT KEY`
//! prints its height and that key's value.

use std::{env, thread};

use anyhow::{Error, Result, bail};
use tendermint_abci::{ClientBuilder, KeyValueStoreApp, ServerBuilder};
use tendermint_proto::v0_38::abci::RequestQuery;

fn main() -> Result<()> {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [address] => {
            let (app, store) = KeyValueStoreApp::new();
            thread::spawn(move || store.run().is_ok());
            ServerBuilder::default().bind(address, app).map_err(Error::msg)?.listen().map_err(Error::msg)
        }
        [address, key] => {
            let query = RequestQuery { data: key.clone().into(), ..RequestQuery::default() };
            let mut client = ClientBuilder::default().connect(address).map_err(Error::msg)?;
            let answer = client.query(query).map_err(Error::msg)?;
            println!("{} {:?}", answer.height, String::from_utf8_lossy(&answer.value));
            Ok(())
        }
        _ => bail!("usage: abci_kvstore HOST:PORT [KEY]"),
    }
}
