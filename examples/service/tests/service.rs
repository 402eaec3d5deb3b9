//! The real program over HTTP, alone and as two instances on a real `redis-server`. Everything
//! listens on a free loopback port.

#[path = "../../../tests/common/tools.rs"]
mod tools;

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tools::{eventually, on_threads};

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

struct Redis {
    port: u16,
    _process: Process,
}

impl Redis {
    fn start(port: Option<u16>) -> Redis {
        let free =
            || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        let port = port.unwrap_or_else(free);
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .stdout(Stdio::null());
        let redis = Redis {
            port,
            _process: Process(command.spawn().expect("redis-server is not installed")),
        };
        eventually(|| redis.try_run(&["PING"]).is_ok());
        redis
    }

    fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    fn try_run(&self, words: &[&str]) -> redis::RedisResult<()> {
        redis::cmd(words[0])
            .arg(&words[1..])
            .exec(&mut redis::Client::open(self.url())?.get_connection()?)
    }

    fn run(&self, words: &[&str]) {
        self.try_run(words).unwrap();
    }

    /// How many reads it has served or refused, since this was last asked.
    fn take_reads(&self) -> u64 {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        let stats: String = redis::cmd("INFO").arg("commandstats").query(&mut connection).unwrap();
        self.run(&["CONFIG", "RESETSTAT"]);
        let fields = stats
            .lines()
            .filter_map(|line| line.strip_prefix("cmdstat_mget:"))
            .flat_map(|line| line.split(','));
        let counts = fields.filter_map(|field| {
            field.strip_prefix("calls=").or(field.strip_prefix("rejected_calls="))
        });
        counts.map(|count| count.parse::<u64>().unwrap()).sum()
    }
}

struct Service {
    url: String,
    agent: ureq::Agent,
    process: Process,
}

impl Service {
    fn start(redis: Option<&Redis>) -> Service {
        Self::start_with(redis, Path::new("no such folder"))
    }

    fn start_with(redis: Option<&Redis>, snapshots: &Path) -> Service {
        let mut command = Command::new(env!("CARGO_BIN_EXE_chickadee-service"));
        command.args(["--port", "0"]).args(redis.map(|redis| format!("--redis={}", redis.url())));
        command.arg("--snapshots").arg(snapshots);
        let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
        let line =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let service = Service { url: line.replace("listening on ", ""), agent, process };
        service.await_caching();
        service
    }

    /// The body, or the status if that is not 200.
    fn get(&self, path: &str) -> Result<String, u16> {
        let mut reply = self.agent.get(format!("{}/{path}", self.url)).call().unwrap();
        let body = reply.body_mut().read_to_string().unwrap();
        if reply.status() == 200 { Ok(body) } else { Err(reply.status().as_u16()) }
    }

    fn put(&self, path: &str, body: &str) {
        assert_eq!(
            self.agent.put(format!("{}/{path}", self.url)).send(body).unwrap().status(),
            204
        );
    }

    fn metric(&self, name: &str, namespace: &str) -> u64 {
        let (metrics, series) =
            (self.get("metrics").unwrap(), format!("{name}{{namespace=\"{namespace}\"}} "));
        metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    }

    fn terminate(&self) {
        let kill = Command::new("sh")
            .args(["-c", "kill -TERM $0", &self.process.0.id().to_string()])
            .status();
        assert!(kill.unwrap().success());
    }

    fn stop(mut self) {
        self.terminate();
        assert!(self.process.0.wait().unwrap().success());
    }

    fn await_caching(&self) {
        let hits = || self.metric("cache_hits_total", "previews");
        let before = hits();
        eventually(|| self.get("previews/none") == Err(404) && hits() > before);
    }

    #[track_caller]
    fn comes_to_serve(&self, path: &str, expected: Result<&str, u16>) {
        eventually(|| self.get(path) == expected.map(str::to_owned));
    }
}

#[test]
fn it_shows_its_forecast_and_its_hottest_keys_as_text() {
    let (service, hostile) = (Service::start(None), "users/%3Cscript%3E%26%22");
    assert!(service.get("").unwrap().contains("too few reads"));
    service.put(hostile, "Eve");
    let forecast = r#"cache_forecast_hit_rate{scale="8","#;
    eventually(|| {
        (0..200).for_each(|_| assert_eq!(service.get(hostile).unwrap(), "Eve"));
        service.get("metrics").unwrap().contains(forecast)
    });
    let page = service.get("").unwrap();
    assert!(
        page.contains("<code>&#60;script&#62;&#38;&#34;</code>") && !page.contains("<script"),
        "{page}"
    );
    assert_eq!(page.matches("<rect").count(), 6);
    for counter in ["stale_hits", "refresh_failures", "cap_evictions"] {
        assert_eq!(service.metric(&format!("cache_{counter}_total"), "users"), 0);
    }
}

#[test]
fn alone_it_loads_once_and_reads_its_own_writes() {
    let service = Service::start(None);
    service.put("users/1", "Ada");
    on_threads(8, |_| assert_eq!(service.get("users/1").unwrap(), "Ada"));
    assert_eq!(
        (service.metric("cache_loads_total", "users"), service.metric("cache_entries", "users")),
        (1, 1)
    );
    service.put("users/1", "Grace");
    assert_eq!(service.get("users/1").unwrap(), "Grace");
    service.agent.delete(format!("{}/users/1", service.url)).call().unwrap();
    assert_eq!(
        [service.get("users/1"), service.get("products/1"), service.get("cats/1")],
        [const { Err(404) }; 3]
    );
}

#[test]
fn writes_that_race_loads_leave_no_stale_value() {
    let redis = Redis::start(None);
    let instances = [Service::start(Some(&redis)), Service::start(Some(&redis))];
    for round in 0..60 {
        let done = AtomicBool::new(false);
        on_threads(5, |thread| {
            if thread < 4 {
                let reads = (0..10_000).take_while(|_| !done.load(Relaxed));
                return reads.for_each(|_| drop(instances[thread as usize % 2].get("users/1")));
            }
            (0..=10).for_each(|write| {
                instances[(round + write) % 2].put("users/1", &format!("{round}.{write}"))
            });
            done.store(true, Relaxed);
        });
        // A stale value would stay for the five minutes of its TTL.
        instances
            .iter()
            .for_each(|instance| instance.comes_to_serve("users/1", Ok(&format!("{round}.10"))));
    }
    assert!(instances.iter().all(|instance| instance.metric("cache_hits_total", "users") > 0));
    redis.run(&["FLUSHALL"]);
    instances.iter().for_each(|instance| instance.comes_to_serve("users/1", Err(404)));
}

#[test]
fn a_restart_of_redis_is_survived() {
    let redis = Redis::start(None);
    let (port, [first, second]) =
        (redis.port, [Service::start(Some(&redis)), Service::start(Some(&redis))]);
    first.put("users/1", "before");
    assert_eq!(second.get("users/1").unwrap(), "before");
    drop(redis);
    second.comes_to_serve("users/1", Err(503));
    eventually(|| second.metric("cache_entries", "users") == 0);

    let redis = Redis::start(Some(port));
    redis.run(&["SET", "users:1", "after"]);
    second.await_caching();
    assert_eq!(second.get("users/1").unwrap(), "after");
    first.await_caching();
    first.put("users/1", "later");
    second.comes_to_serve("users/1", Ok("later"));
}

#[test]
fn without_tracking_it_reads_past_the_cache() {
    let redis = Redis::start(None);
    let service = Service::start(Some(&redis));
    service.put("users/1", "old");
    service.get("users/1").unwrap();
    redis.run(&["ACL", "SETUSER", "default", "-client|tracking"]);
    redis.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    eventually(|| service.metric("cache_entries", "users") == 0);
    for value in ["new", "newer"] {
        redis.run(&["SET", "users:1", value]);
        assert_eq!(service.get("users/1").unwrap(), value);
    }
}

#[test]
fn a_redis_that_stops_answering_is_noticed() {
    let redis = Redis::start(None);
    let service = Service::start(Some(&redis));
    service.put("users/1", "old");
    service.get("users/1").unwrap();
    redis.run(&["CLIENT", "PAUSE", "60000"]);
    service.comes_to_serve("users/1", Err(503));
}

#[test]
fn a_store_that_stalls_and_then_fails_sees_few_calls_and_cached_keys_are_served() {
    let redis = Redis::start(None);
    redis.run(&[
        "MSET",
        "users:cached",
        "Ada",
        "users:0",
        "0",
        "users:1",
        "1",
        "users:2",
        "2",
        "users:3",
        "3",
    ]);
    let service = Service::start(Some(&redis));
    let serves_the_cached_key = || assert_eq!(service.get("users/cached").unwrap(), "Ada");
    serves_the_cached_key();
    redis.take_reads();

    // For less than a ping's timeout, so the cache stays coherent.
    redis.run(&["CLIENT", "PAUSE", "200"]);
    on_threads(32, |thread| {
        serves_the_cached_key();
        assert_eq!(
            service.get(&format!("users/{}", thread % 4)).unwrap(),
            (thread % 4).to_string()
        );
    });
    assert!((1..=4).contains(&redis.take_reads()));

    redis.run(&["ACL", "SETUSER", "default", "-mget"]);
    let start = std::time::Instant::now();
    on_threads(8, |thread| {
        for _ in 0..50 {
            assert_eq!(service.get(&format!("users/new{}", thread % 4)), Err(503));
            serves_the_cached_key();
        }
    });
    // Each of the four keys is tried once for each half second that its error is remembered.
    let (reads, tries) = (redis.take_reads(), 1 + start.elapsed().as_millis() as u64 / 500);
    assert!((1..=4 * tries).contains(&reads), "{reads} reads in {tries} periods");

    redis.run(&["ACL", "SETUSER", "default", "+mget"]);
    service.comes_to_serve("users/new0", Err(404));
}

#[test]
fn it_restarts_warm_even_if_it_was_killed_in_a_save() {
    const COUNT: u64 = 24;
    let (folder, document) = (tempfile::tempdir().unwrap(), "x".repeat(1 << 20));
    let start = || Service::start_with(None, folder.path());
    let is_saving = || {
        let mut files = folder.path().read_dir().unwrap().flatten();
        files.any(|file| {
            file.file_name().to_string_lossy().starts_with(".users")
                && file.metadata().is_ok_and(|file| file.len() > 0)
        })
    };
    let first = start();
    for path in (0..COUNT).map(|id| format!("users/{id}")) {
        first.put(&path, &document);
        first.get(&path).unwrap();
    }
    first.stop();

    // The store is empty after a restart, so only the snapshot has the documents.
    let restart = || {
        let service = start();
        eventually(|| service.metric("cache_entries", "users") == COUNT);
        assert!(
            service.get("users/7").unwrap() == document
                && service.metric("cache_loads_total", "users") == 0
        );
        service
    };
    // The save may finish before the kill arrives.
    assert!((0..20).any(|_| {
        let mut service = restart();
        service.terminate();
        while !is_saving() && service.process.0.try_wait().unwrap().is_none() {}
        drop(service);
        is_saving()
    }));
    restart().stop();
    assert!(!is_saving());
}

#[test]
fn a_write_to_one_kind_while_another_is_being_restored_is_not_undone() {
    let folder = tempfile::tempdir().unwrap();
    let first = Service::start_with(None, folder.path());
    for path in ["users/1", "products/1", "products/2", "products/3", "previews/1"] {
        first.put(path, "old");
        first.get(path).unwrap();
    }
    first.stop();

    // A pipe holds up the first kind's restore until the test fills it.
    let users = folder.path().join("users.snapshot");
    let snapshot = std::fs::read(&users).unwrap();
    std::fs::remove_file(&users).unwrap();
    assert!(Command::new("mkfifo").arg(&users).status().unwrap().success());
    let service = Service::start_with(None, folder.path());
    service.put("products/1", "new");
    service.agent.delete(format!("{}/products/2", service.url)).call().unwrap();
    std::fs::write(&users, snapshot).unwrap();

    // Previews are restored last. The other one is from `await_caching`.
    eventually(|| service.metric("cache_entries", "previews") == 2);
    assert_eq!(
        ["users/1", "products/1", "products/2", "products/3"].map(|path| service.get(path)),
        [Ok("old"), Ok("new"), Err(404), Ok("old")].map(|reply| reply.map(str::to_owned))
    );
}

#[test]
fn a_near_cache_saves_nothing() {
    let (redis, folder) = (Redis::start(None), tempfile::tempdir().unwrap());
    Service::start_with(Some(&redis), folder.path()).stop();
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
