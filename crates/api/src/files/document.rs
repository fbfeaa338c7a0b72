//! Takes values out of a TOML file one key at a time, so that every error names the file, the key and the fix.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, ensure};
use toml::{Table, Value};
use zeroize::Zeroizing;

use super::text;

pub const FORMAT_VERSION: u64 = 1;
pub const SECRET_KEY: &str = "secret_key";
const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{} is over 1 MiB; is it the right file?", path.display());
    Ok(bytes)
}

pub fn read_text(path: &Path) -> Result<String> {
    text::decode(read_bytes(path)?).with_context(|| format!("cannot read {}", path.display()))
}

/// Holds the keys of one table of a file that have not been read yet.
pub struct Section<'a> {
    path: &'a Path,
    /// This goes before a key's name in an error, as `retention.` does.
    prefix: String,
    table: Table,
}

impl<'a> Section<'a> {
    /// Opens a file that holds only a piece of a document, and so has no `version`.
    pub fn open_unversioned(path: &'a Path) -> Result<Self> {
        Self::parse(path, &Zeroizing::new(read_text(path)?))
    }

    /// Parses `text` as TOML. `path` only names it in errors.
    pub fn parse(path: &'a Path, text: &str) -> Result<Self> {
        // No value holds a blank that matters, and TOML refuses all but the plain space and the tab.
        let lines: Vec<_> = text.lines().map(|line| line.replace(text::is_blank, " ")).collect();
        let mut lines = Zeroizing::new(lines);
        let repeats = rename_repeated_headers(&mut lines);
        let text = Zeroizing::new(lines.join("\n"));
        let table = text.parse::<Table>().map_err(|error| syntax_error(path, &text, &error))?;
        let mut file = Self { path, prefix: String::new(), table };
        repeats.into_iter().try_for_each(|(name, alias)| file.merge(&name, &alias))?;
        Ok(file)
    }

    /// Moves the keys of the table `alias`, a repeated header, into the table `name`.
    fn merge(&mut self, name: &str, alias: &str) -> Result<()> {
        let Some(Value::Table(later)) = self.table.remove(alias) else { return Ok(()) };
        for (key, value) in later {
            let first = self.table.get_mut(name).and_then(Value::as_table_mut);
            if first.is_none_or(|first| first.insert(key.clone(), value).is_some()) {
                return Err(self.error(&format!("{name}.{key}"), "is written twice", "keep one"));
            }
        }
        Ok(())
    }

    /// Opens a file, and checks its format version and that it has no key but `keys` and `version`.
    pub fn open(path: &'a Path, keys: &[&str]) -> Result<Self> {
        Self::open_unversioned(path)?.versioned(keys)
    }

    pub fn versioned(mut self, keys: &[&str]) -> Result<Self> {
        self.refuse_other_kind(keys)?;
        let version = self.field("version", "write version = 1").required(|value| integer(value, 0..=u64::MAX))?;
        if version != FORMAT_VERSION {
            let fix = format!("this program reads version {FORMAT_VERSION}, so run the release that wrote the file");
            return Err(self.error("version", format!("is {version}"), fix));
        }
        self.refuse_unknown(keys)
    }

    /// Fails if this seems to be another kind of file. Advice on one key would have the user corrupt a file that was
    /// only given in the wrong place.
    pub fn refuse_other_kind(&self, keys: &[&str]) -> Result<()> {
        let path = self.path.display();
        ensure!(
            keys.contains(&SECRET_KEY) || !self.table.contains_key(SECRET_KEY),
            "{path} holds a member's secret key, and is not the file that is needed here; leave it as it is, and give \
             it to nobody. What the other operators need is card.toml"
        );
        let written = self.table.keys().filter(|key| *key != "version");
        let (known, unknown): (Vec<_>, Vec<_>) = written.partition(|key| keys.contains(&key.as_str()));
        ensure!(
            unknown.len() <= known.len() + 1,
            "{path} seems to be another kind of file than is needed here; that kind has keys such as {}",
            keys[..keys.len().min(3)].join(", ")
        );
        Ok(())
    }

    /// Takes a key out of the table. `fix` says what to write if the value is missing or wrong.
    pub fn field<'s>(&'s mut self, key: &'s str, fix: &'s str) -> Field<'s> {
        Field { value: self.table.remove(key), section: self, key, fix }
    }

    /// Takes out a table that may have only `keys`. A missing table counts as an empty one.
    pub fn table(&mut self, key: &str, keys: &[&str]) -> Result<Self> {
        match self.table.remove(key).unwrap_or_else(|| Table::new().into()) {
            Value::Table(table) => {
                Self { path: self.path, prefix: format!("{}{key}.", self.prefix), table }.refuse_unknown(keys)
            }
            _ => Err(self.error(key, "is not a table", format!("write [{}{key}] on a line of its own", self.prefix))),
        }
    }

    pub fn tables(&mut self, key: &str, keys: &[&str]) -> Result<Vec<Self>> {
        let value = self.table.remove(key);
        let wrong =
            || self.error(key, "is not a list of tables", format!("start each one with [[{}{key}]]", self.prefix));
        let Some(Value::Array(values)) = value else { return Err(wrong()) };
        let section = |(index, value)| match value {
            Value::Table(table) => {
                Self { path: self.path, prefix: format!("{}{key}[{index}].", self.prefix), table }.refuse_unknown(keys)
            }
            _ => Err(wrong()),
        };
        values.into_iter().enumerate().map(section).collect()
    }

    pub fn optional_tables(&mut self, key: &str, keys: &[&str]) -> Result<Vec<Self>> {
        if self.table.contains_key(key) { self.tables(key, keys) } else { Ok(Vec::new()) }
    }

    pub fn unread_key(&self) -> Option<&str> {
        self.table.keys().next().map(String::as_str)
    }

    pub fn error(&self, key: &str, problem: impl Display, fix: impl Display) -> Error {
        anyhow!("{}: `{}{}` {problem}; {fix}", self.path.display(), self.prefix, key.escape_debug())
    }

    pub fn refuse_unknown(self, keys: &[&str]) -> Result<Self> {
        match self.table.keys().find(|key| !keys.contains(&key.as_str())) {
            Some(key) => Err(self.error(key, "is not a known key", format!("the known ones are {}", keys.join(", ")))),
            None => Ok(self),
        }
    }
}

/// Holds one key's value, with what is needed to report an error in it.
pub struct Field<'a> {
    section: &'a Section<'a>,
    key: &'a str,
    fix: &'a str,
    value: Option<Value>,
}

impl Field<'_> {
    pub fn optional<T>(&self, parse: impl FnOnce(&Value) -> Result<T>) -> Result<Option<T>> {
        let parsed = self.value.as_ref().map(parse).transpose();
        parsed.map_err(|cause| self.section.error(self.key, format!("is wrong: {cause}"), self.fix))
    }

    pub fn required<T>(&self, parse: impl FnOnce(&Value) -> Result<T>) -> Result<T> {
        self.optional(parse)?.ok_or_else(|| self.section.error(self.key, "is missing", self.fix))
    }
}

pub fn string(value: &Value) -> Result<&str> {
    Ok(value.as_str().context("it is not text in double quotes")?.trim_matches(text::is_blank))
}

pub fn integer<T: TryFrom<i64> + PartialOrd>(value: &Value, range: RangeInclusive<T>) -> Result<T> {
    let number = value.as_integer().context("it is not a whole number without quotes")?;
    T::try_from(number).ok().filter(|number| range.contains(number)).ok_or_else(|| anyhow!("{number} is out of range"))
}

pub fn boolean(value: &Value) -> Result<bool> {
    value.as_bool().context("it is not a boolean")
}

/// Returns the choice that the value names, in any case.
pub fn choice<T: Copy>(value: &Value, choices: &[T], name: impl Fn(T) -> &'static str) -> Result<T> {
    let given = string(value)?;
    let found = choices.iter().find(|choice| name(**choice).eq_ignore_ascii_case(given));
    found.copied().with_context(|| format!("there is no {given:?}"))
}

pub fn list<T>(value: &Value, item: impl Fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    value.as_array().context("it is not a list in square brackets")?.iter().map(item).collect()
}

pub fn hex_bytes<const BYTES: usize>(value: &Value) -> Result<[u8; BYTES]> {
    let bytes = Zeroizing::new(text::parse_hex(string(value)?)?);
    bytes[..].try_into().map_err(|_| anyhow!("it has {} hex digits, not {}", bytes.len() * 2, BYTES * 2))
}

/// Gives each repeated `[header]` an alias, and returns the names with their aliases. TOML allows a header once, but a
/// block that is pasted from the docs brings its own.
fn rename_repeated_headers(lines: &mut [String]) -> Vec<(String, String)> {
    let mut seen = HashSet::new();
    let mut repeats = Vec::new();
    for line in lines {
        let header = line.split('#').next().and_then(|it| it.trim().strip_prefix('[')?.strip_suffix(']'));
        let name = header.map(str::trim).filter(|name| name.bytes().all(|it| it.is_ascii_lowercase() || it == b'_'));
        if let Some(name) = name.map(str::to_owned).filter(|name| !seen.insert(name.clone())) {
            let alias = format!("{name} {}", repeats.len());
            *line = format!("[{alias:?}]");
            repeats.push((name, alias));
        }
    }
    repeats
}

/// Names the line and its key, but never quotes a value, which may be a secret.
fn syntax_error(path: &Path, text: &str, error: &toml::de::Error) -> Error {
    let offset = error.span().map_or(0, |span| span.start);
    let index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let key = text.lines().nth(index).and_then(|line| line.split_once('=')).map(|(key, _)| key.trim());
    let key = key.filter(|key| key.len() <= 32).map(|key| format!(", at `{}`", key.escape_debug()));
    anyhow!(
        "{}, line {}{}: {}; write each key once, as key = value, with text in straight double quotes",
        path.display(),
        index + 1,
        key.unwrap_or_default(),
        error.message().trim().replace('\n', ", "),
    )
}
