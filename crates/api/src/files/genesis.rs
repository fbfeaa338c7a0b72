//! Reads and writes `genesis.toml`. Its hash is taken over the values, so comments and spelling are free to differ.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rorqual_types::crypto::{Curve25519, ExchangeKey, Identity, PublicKey, Scheme, WeakKey};
use rorqual_types::{Broadcast, Chain, CoinPoint, Committee, Genesis, Order, Rules, Seat, Setting};

use super::document::{FORMAT_VERSION, Section, boolean, choice, hex_bytes, integer, list, string};
use super::enclaves::{self, render_enclave};
use super::text::{decode, parse_hex};
use super::units::{parse_address, parse_duration};

pub const KEYS: &[&str] = &[
    "nonce",
    "rules",
    "allow_software_enclaves",
    "broadcast",
    "order",
    "coin_key",
    "coin_dealer",
    "coin_parts",
    "delta",
    "collection_depth_rounds",
    "checkpoint_interval_rounds",
    "duplicate_window",
    "member",
    "enclave",
];
pub const MEMBER_KEYS: &[&str] = &["address", "weight", "signing_key", "exchange_key"];
const COPY_HEX: &str = "copy its 64 hex digits from another member's genesis";

/// Reads a genesis. No key has a default that could change, since that would change a chain. A missing `rules`,
/// `broadcast` or `order` always means 1, "rorqual" or "pipelined".
pub fn read_genesis(path: &Path) -> Result<Genesis> {
    read_parameters(&mut Section::open(path, KEYS)?)
}

/// Reads a genesis, and returns its first era.
pub fn read_root(path: &Path) -> Result<Chain> {
    Ok(Chain::new(read_genesis(path)?, &Curve25519)?)
}

/// Returns the first era of the genesis in `text`. `name` only names it in errors.
pub fn parse_root(name: &str, text: &[u8]) -> Result<Chain> {
    let mut file = Section::parse(name.as_ref(), &decode(text.to_vec())?)?.versioned(KEYS)?;
    Ok(Chain::new(read_parameters(&mut file)?, &Curve25519)?)
}

/// Reads an era's parameters: its members and settings.
pub fn read_parameters(file: &mut Section) -> Result<Genesis> {
    let seats = file.tables("member", MEMBER_KEYS)?.iter_mut().map(read_seat).collect::<Result<_>>()?;
    let committee = Committee::new(seats).map_err(|error| file.error("member", "is wrong", error))?;
    let allows_software =
        file.field("allow_software_enclaves", "write true or false, without quotes").required(boolean)?;
    let delta = file.field("delta", r#"write delta = "200ms""#).required(|value| parse_duration(string(value)?))?;
    let mut count = |key, example: u32| {
        file.field(key, &format!("write {key} = {example}")).required(|value| integer(value, 0..=u32::MAX))
    };
    let defaults = Genesis::new([0; 32], committee);
    let mut genesis = Genesis {
        collection_depth_rounds: count("collection_depth_rounds", defaults.collection_depth_rounds)?,
        checkpoint_interval_rounds: count("checkpoint_interval_rounds", defaults.checkpoint_interval_rounds)?,
        duplicate_window: count("duplicate_window", defaults.duplicate_window)?,
        nonce: file.field("nonce", COPY_HEX).required(hex_bytes)?,
        delta_us: delta.as_micros().try_into().unwrap_or(u64::MAX),
        settings: Vec::from_iter(allows_software.then_some(Setting::AllowSoftwareEnclaves)),
        committee: defaults.committee,
    };
    read_rules(file, &mut genesis)?;
    read_design(file, &mut genesis)?;
    genesis.set(Setting::AcceptedEnclaves(enclaves::read(file)?));
    if let Some(weak) = weak_key(&genesis.committee).filter(|_| genesis.rules() >= Rules::V3) {
        return Err(file.error("member", format!("is wrong: {weak}"), WeakKey::FIX));
    }
    genesis.validate().map_err(|error| file.error(error.key, "is out of range", format!("use {}", error.allowed)))?;
    Ok(genesis)
}

pub fn weak_key(committee: &Committee) -> Option<WeakKey> {
    Curve25519.weak_key(&committee.identities())
}

/// Returns a warning if a stored genesis has a key that a new one may not have.
pub fn weak_key_warning(genesis: &Genesis) -> Option<String> {
    weak_key(&genesis.committee).map(|weak| format!("{weak}; count it as faulty, and replace it by a change"))
}

/// Fails if the committee of a new genesis or change has a weak key.
pub fn refuse_weak_keys(committee: &Committee) -> Result<()> {
    weak_key(committee).map_or(Ok(()), |weak| Err(anyhow!("{weak}; {}", WeakKey::FIX)))
}

fn read_rules(file: &mut Section, genesis: &mut Genesis) -> Result<()> {
    let newest = Rules::NEWEST.number();
    let fix = format!("this release knows 1 to {newest}; for later rules, upgrade it");
    let number = file.field("rules", &fix).optional(|value| integer(value, 1..=newest))?;
    genesis.set(Setting::Rules(Rules::ALL.into_iter().find(|it| Some(it.number()) == number).unwrap_or_default()));
    Ok(())
}

fn read_design(file: &mut Section, genesis: &mut Genesis) -> Result<()> {
    let broadcast = file
        .field("broadcast", r#"write "rorqual", "pull", "bracha" or "avid""#)
        .optional(|value| choice(value, &Broadcast::ALL, Broadcast::name))?;
    genesis.set(Setting::Broadcast(broadcast.unwrap_or(Broadcast::Rorqual)));
    let order = file
        .field("order", r#"write "pipelined" or "bullshark""#)
        .optional(|value| choice(value, &Order::ALL, Order::name))?;
    let coin_key = file
        .field("coin_key", "copy it from another member's genesis")
        .optional(|value| list(value, |point| hex_bytes(point).map(CoinPoint)))?;
    if let Some(dealer) = file.field("coin_dealer", COPY_HEX).optional(hex_bytes)?.map(ExchangeKey) {
        let part = |part: &toml::Value| parse_hex(string(part)?);
        let parts = file.field("coin_parts", "copy it from another member's genesis").required(|it| list(it, part))?;
        genesis.set(Setting::CoinParts { dealer, parts });
    } else if file.field("coin_parts", "").optional(|_| Ok(()))?.is_some() {
        return Err(file.error("coin_dealer", "is missing", COPY_HEX));
    }
    match (order.unwrap_or(Order::Pipelined), coin_key) {
        (Order::Pipelined, None) => {}
        (Order::Bullshark, Some(coin_key)) => genesis.set(Setting::Bullshark { coin_key }),
        (Order::Pipelined, Some(_)) => return Err(file.error("coin_key", "is only for Bullshark", "remove it")),
        (Order::Bullshark, None) => {
            return Err(file.error(
                "coin_key",
                "is missing",
                "--order bullshark deals a coin, in `init` or `genesis assemble`",
            ));
        }
    }
    Ok(())
}

fn render_coin_key(key: &[CoinPoint]) -> String {
    let points: String = key.iter().map(|point| format!("    \"{}\",\n", hex::encode(point.0))).collect();
    format!(
        r#"
# The public key of Bullshark's coin. Whoever dealt it can predict it, which can cost liveness on an asynchronous
# network, and never safety.
coin_key = [
{points}]
"#
    )
}

fn render_coin_parts((dealer, parts): (&ExchangeKey, &[Vec<u8>])) -> String {
    let parts: String = parts.iter().map(|part| format!("    \"{}\",\n", hex::encode(part))).collect();
    let dealer = hex::encode(dealer.0);
    format!(
        "\n# Each member's part of it, which that member alone can read.\ncoin_dealer = \"{dealer}\"\ncoin_parts = [\n{parts}]\n"
    )
}

pub fn render_seat(Seat { identity, weight, address }: &Seat) -> String {
    let signing = hex::encode(identity.signing.0);
    let exchange = hex::encode(identity.exchange.0);
    format!("address = \"{address}\"\nweight = {weight}\nsigning_key = \"{signing}\"\nexchange_key = \"{exchange}\"\n")
}

pub fn read_seat(member: &mut Section) -> Result<Seat> {
    Ok(Seat {
        address: member
            .field("address", r#"write address = "127.0.0.1:7000""#)
            .required(|value| parse_address(string(value)?))?,
        weight: member.field("weight", "write weight = 1").required(|value| integer(value, 1..=u16::MAX))?,
        identity: Identity {
            signing: PublicKey(member.field("signing_key", COPY_HEX).required(hex_bytes)?),
            exchange: ExchangeKey(member.field("exchange_key", COPY_HEX).required(hex_bytes)?),
        },
    })
}

pub fn render(genesis: &Genesis) -> String {
    let head = format!(
        r#"# What the members of one Rorqual network agree on. It holds no secret.
# Every member keeps a copy. Any change of value makes it another network, so edit it only before the first start.
version = {FORMAT_VERSION}

# It tells this network from any other with the same members.
"#
    );
    head + &render_parameters(genesis)
}

/// Renders an era's parameters, which are all of a genesis file from the nonce on.
pub fn render_parameters(genesis: &Genesis) -> String {
    let Genesis { collection_depth_rounds, checkpoint_interval_rounds, duplicate_window, .. } = genesis;
    let nonce = hex::encode(genesis.nonce);
    // Rules 1 go without the key, so that the release which knows only those reads the file.
    let rules = match genesis.rules() {
        Rules::V1 => String::new(),
        later => format!("\n# The version of the rules by which the members order.\nrules = {}\n", later.number()),
    };
    let allows_software = genesis.allows_software_enclaves();
    let broadcast = genesis.broadcast().name();
    let order = genesis.order().name();
    let coin_key = genesis.coin_key().map(render_coin_key).unwrap_or_default()
        + &genesis.coin_parts().map(render_coin_parts).unwrap_or_default();
    let delta = humantime::format_duration(Duration::from_micros(genesis.delta_us));
    let mut text = format!(
        r#"nonce = "{nonce}"
{rules}
# A software enclave does not protect against a malicious operator, since it has no TEE hardware behind it.
# While this is true, any operator can read sealed transactions early, and pause the chain. Under Bullshark, or
# before rules 3, any operator can halt it.
allow_software_enclaves = {allows_software}

# "rorqual" trusts the enclaves of those members that have one. "pull", "bracha" and "avid" use no enclave.
broadcast = "{broadcast}"

# "pipelined", or "bullshark", which needs a coin.
order = "{order}"
{coin_key}
# The longest that a message between members should take. Slower members are marked late.
delta = "{delta}"

# How many rounds a vertex may trail the output and still be ordered.
collection_depth_rounds = {collection_depth_rounds}

# How often the members certify a checkpoint, from which one that is far behind catches up.
checkpoint_interval_rounds = {checkpoint_interval_rounds}

# The same bytes are ordered once within at least this many transactions.
duplicate_window = {duplicate_window}
"#
    );
    for (index, seat) in genesis.committee.seats().iter().enumerate() {
        text += &format!("\n# Member {index}, and where the others reach it.\n[[member]]\n{}", render_seat(seat));
    }
    text += "\n# To accept enclaves on TEE hardware, add the [[enclave]] tables that `rorqual attest verify` prints.\n";
    text.extend(genesis.accepted_enclaves().iter().map(|enclave| format!("\n{}", render_enclave(enclave))));
    text
}
