// A replicated key-value store. Start several, and type `set KEY VALUE`, `delete KEY` or `get KEY` into any of them.

use std::collections::BTreeMap;
use std::error::Error;
use std::{env, io};

use rorqual_client::{Client, Genesis, Log, Node};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
enum Operation {
    Set { key: String, value: String },
    Delete { key: String },
    Get { key: String },
}

#[derive(Serialize, Deserialize)]
struct Request {
    /// The log holds the same bytes only once.
    nonce: u64,
    operation: Operation,
}

struct Replica {
    values: BTreeMap<String, String>,
    log: Log,
}

impl Replica {
    /// Returns what a `Get` found.
    fn apply(&mut self, transaction: &[u8]) -> Option<String> {
        // Anyone can submit anything. Every replica passes over the same.
        match serde_json::from_slice::<Request>(transaction).ok()?.operation {
            Operation::Set { key, value } => drop(self.values.insert(key, value)),
            Operation::Delete { key } => drop(self.values.remove(&key)),
            Operation::Get { key } => return self.values.get(&key).cloned(),
        }
        None
    }

    /// A read is ordered too, so it sees every write that had finished anywhere before it began.
    async fn run(&mut self, client: &Client, operation: Operation) -> Result<Option<String>, Box<dyn Error>> {
        let nonce = getrandom::u64().map_err(|error| error.to_string())?;
        let receipt = client.submit(serde_json::to_vec(&Request { nonce, operation })?).await?;
        let mut answer = None;
        loop {
            let commit = self.log.next().await?;
            for transaction in commit.transactions() {
                let found = self.apply(transaction.bytes);
                if (commit.index(), transaction.position) == (receipt.commit, receipt.position) {
                    answer = found;
                }
            }
            if commit.index() == receipt.commit {
                return Ok(answer);
            }
        }
    }
}

fn parse(line: &str) -> Option<Operation> {
    Some(match line.trim().splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["set", key, value] => Operation::Set { key: key.into(), value: value.into() },
        ["delete", key] => Operation::Delete { key: key.into() },
        ["get", key] => Operation::Get { key: key.into() },
        _ => return None,
    })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args().skip(1);
    let genesis = Genesis::read(arguments.next().ok_or("usage: kv GENESIS URL...")?)?;
    let nodes = arguments.map(|url| Node::new(&url)).collect::<Result<Vec<_>, _>>()?;
    let client = Client::new(&genesis, nodes)?;
    // It keeps nothing on disk, so it begins with the first commit.
    let mut replica = Replica { values: BTreeMap::new(), log: client.follow(0) };

    for line in io::stdin().lines() {
        let Some(operation) = parse(&line?) else {
            eprintln!("type set KEY VALUE, delete KEY or get KEY");
            continue;
        };
        let is_read = matches!(operation, Operation::Get { .. });
        match replica.run(&client, operation).await? {
            Some(value) => println!("{value:?}"),
            None => println!("{}", if is_read { "none" } else { "ok" }),
        }
    }
    Ok(())
}
