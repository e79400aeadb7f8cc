//! Reaching a PostgreSQL server as `psql` would: from a URL, the `PG` variables and the password file.
//!
//! A URL that cannot be parsed may have its password anywhere, so no error here repeats any part of one.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use postgres::config::SslMode;
use postgres::{Client, Config, NoTls};

use super::password_file;
use super::tls::TlsSettings;

/// libpq's name for each setting that is understood, and the variable that it is otherwise taken from.
const SETTINGS: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("application_name", "PGAPPNAME"),
    ("options", "PGOPTIONS"),
];
/// Those of them that the postgres crate parses, each with the value that it has unless it is given.
const PASSED_ON: [(&str, &str); 5] = [
    ("channel_binding", "prefer"),
    ("connect_timeout", "30"),
    ("target_session_attrs", "any"),
    ("application_name", "tapefs"),
    ("options", " "),
];
const DEFAULT_PORT: u16 = 5432;
const ESCAPING: &str = "in a password, write ? as %3F and % as %25";

#[derive(Clone)]
pub struct Server {
    /// Tried in order. One that starts with a slash is the folder of a socket.
    hosts: Vec<(String, u16)>,
    user: String,
    database: String,
    settings: BTreeMap<&'static str, String>,
}

impl Server {
    /// `url` is what follows `postgres://`.
    pub fn parse(url: &str) -> Result<Self> {
        let mut settings = settings_of(url)?;
        for (name, variable) in SETTINGS {
            if let Some(value) = env::var(variable).ok().filter(|value| !value.is_empty()) {
                settings.entry(name).or_insert(value);
            }
        }
        let list = |name| settings.get(name).map_or("", String::as_str).split(',');
        let port = |text: &str| if text.is_empty() { Ok(DEFAULT_PORT) } else { text.parse() };
        let ports = list("port").map(port).collect::<Result<Vec<_>, _>>();
        let ports = ports.map_err(|_| anyhow!("the port is not a number; {ESCAPING}"))?;
        let host =
            |text: &str| if text.is_empty() { socket_folder().to_owned() } else { text.to_owned() };
        let hosts = list("host").map(host).zip(ports.into_iter().cycle()).collect();
        let user = settings.get("user").cloned().or_else(|| whoami::username().ok());
        let user = user.context("name a user, as in postgres://USER@HOST/DATABASE")?;
        let database = settings.get("dbname").unwrap_or(&user).clone();
        Ok(Self { hosts, user, database, settings })
    }

    fn setting(&self, name: &str) -> Option<&str> {
        self.settings.get(name).map(String::as_str)
    }

    /// The file that a setting names, or else the one at `default` in the home folder.
    fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        let in_home = || Some(env::home_dir()?.join(default)).filter(|path| path.exists());
        self.setting(name).map(PathBuf::from).or_else(in_home)
    }

    pub fn connect(&self) -> Result<Client> {
        let mut failure = None;
        for (host, port) in &self.hosts {
            match self.connect_to(host, *port) {
                Ok(client) => return Ok(client),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.expect("there is a host"))
    }

    fn connect_to(&self, host: &str, port: u16) -> Result<Client> {
        let quoted = PASSED_ON.map(|(name, default)| {
            let value = self.setting(name).unwrap_or(default);
            format!("{name}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"))
        });
        let mut config: Config = quoted.join(" ").parse()?;
        config.host(host).port(port).user(&self.user).dbname(&self.database);
        let from_file = || {
            let alias = if host == socket_folder() { "localhost" } else { host };
            let wanted = [alias, &port.to_string(), &self.database, &self.user];
            password_file::look_up(&self.file("passfile", ".pgpass")?, wanted)
        };
        if let Some(password) = self.setting("password").map(Vec::from).or_else(from_file) {
            config.password(password);
        }
        let tls = TlsSettings::new(
            self.setting("sslmode"),
            self.file("sslrootcert", ".postgresql/root.crt"),
            self.file("sslcert", ".postgresql/postgresql.crt"),
            self.file("sslkey", ".postgresql/postgresql.key"),
        )?;
        let connected = match tls.filter(|_| !host.starts_with('/')) {
            Some(tls) => config.ssl_mode(tls.mode()).connect(tls.connector()?),
            None => config.ssl_mode(SslMode::Disable).connect(NoTls),
        };
        connected.map_err(|error| match format!("{:#}", anyhow::Error::from(error)) {
            said if said.contains("password missing") => {
                anyhow!("the server wants a password; put it in ~/.pgpass or in PGPASSWORD")
            }
            said => anyhow!(said),
        })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> =
            self.hosts.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        write!(formatter, "postgres://{}@{}/{}", self.user, hosts.join(","), self.database)
    }
}

/// Where Debian and Red Hat keep the server's socket, or else where PostgreSQL itself does.
fn socket_folder() -> &'static str {
    Some("/var/run/postgresql").filter(|folder| Path::new(folder).is_dir()).unwrap_or("/tmp")
}

/// What `USER:PASSWORD@HOST:PORT,HOST:PORT/DATABASE?NAME=VALUE&…` says. Each part may be left out.
///
/// People leave `@`, `/` and `?` in a password as they are. So the parameters start only at a `?` that a name
/// and `=` follow, and the password goes up to the last `@` before those.
fn settings_of(url: &str) -> Result<BTreeMap<&'static str, String>> {
    let starts_parameters = |&(at, _): &(usize, &str)| {
        let rest =
            url[at + 1..].trim_start_matches(|it: char| it.is_ascii_alphabetic() || it == '_');
        rest.starts_with('=') && rest.len() + at + 1 < url.len()
    };
    let end = url.match_indices('?').find(starts_parameters).map_or(url.len(), |(at, _)| at);
    let (login, place) = url[..end].rsplit_once('@').unwrap_or(("", &url[..end]));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (servers, database) = place.split_once('/').unwrap_or((place, ""));
    let host_and_port = |server: &str| -> (String, String) {
        let (host, port) = match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((address, rest)) => (address, rest.trim_start_matches(':')),
            None => server.split_once(':').unwrap_or((server, "")),
        };
        (host.to_owned(), port.to_owned())
    };
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut written = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    for parameter in url.get(end + 1..).unwrap_or_default().split('&').filter(|it| !it.is_empty()) {
        written.push(parameter.split_once('=').unwrap_or((parameter, "")));
    }

    let mut settings = BTreeMap::new();
    for (name, value) in written {
        let Some((name, _)) = SETTINGS.iter().find(|(known, _)| *known == name) else {
            let known: Vec<_> = SETTINGS.iter().map(|(name, _)| *name).collect();
            bail!("the URL has a parameter that is not one of {}; {ESCAPING}", known.join(", "));
        };
        let value = percent_decode_str(value).decode_utf8().ok();
        let value = value.with_context(|| format!("the URL's {name} is not UTF-8; {ESCAPING}"))?;
        ensure!(
            *name == "password" || !value.contains("password="),
            "the URL's parameters must start with ?, and have & between them"
        );
        ensure!(!value.contains('\0'), "the URL's {name} has a NUL");
        if !value.is_empty() {
            settings.insert(*name, value.into_owned());
        }
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_read_as_libpq_reads_it_and_a_password_need_not_be_escaped() {
        for (url, meant) in [
            ("", ""),
            ("db.example/tapes", "dbname=tapes host=db.example"),
            ("ann:p%40ss@[::1]:99,two/t", "dbname=t host=::1,two password=p@ss port=99, user=ann"),
            ("ann:a@b/c?d#e:f@h/t", "dbname=t host=h password=a@b/c?d#e:f user=ann"),
            (
                "/t?host=/run/pg&user=a@b&sslmode=require",
                "dbname=t host=/run/pg sslmode=require user=a@b",
            ),
            ("%2Frun%2Fpg/t", "dbname=t host=/run/pg"),
        ] {
            let settings = settings_of(url).unwrap();
            let read: Vec<_> =
                settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
            assert_eq!(read.join(" "), meant);
        }
    }
}
