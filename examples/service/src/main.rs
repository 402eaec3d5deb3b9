//! A document service with a cache in front of its store. `design/service.md` explains it.

mod caches;
mod documents;
mod metrics;
mod near;
mod routes;
mod snapshots;
mod status;
mod store;

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use lexopt::prelude::*;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

use caches::Caches;
use store::Store;

const USAGE: &str =
    "Usage: chickadee-service [--port PORT] [--snapshots FOLDER] [--redis redis://HOST:PORT]";
/// How long requests get to finish after SIGTERM.
const GRACE: Duration = Duration::from_secs(5);

async fn serve() -> Result<(), Box<dyn Error + Send + Sync>> {
    let (mut port, mut redis, mut folder) = (3000, None, PathBuf::from("snapshots"));
    let mut args = lexopt::Parser::from_env();
    while let Some(arg) = args.next()? {
        match arg {
            Long("port") => port = args.value()?.parse()?,
            Long("snapshots") => folder = args.value()?.into(),
            Long("redis") => redis = Some(args.value()?.string()?),
            Short('h') | Long("help") => {
                println!("{USAGE}");
                return Ok(());
            }
            _ => return Err(format!("{}\n{USAGE}", arg.unexpected()).into()),
        }
    }

    let caches = Caches::new();
    // Redis would not tell a near cache what had changed while it was down.
    let warm = redis.is_none().then(|| (caches.clone(), folder));
    let store = match redis {
        None => Store::memory(),
        Some(address) => {
            Store::Redis(near::Link::start(&address, caches.clone()).map_err(|error| {
                format!("--redis takes an address such as redis://127.0.0.1:6379: {error}")
            })?)
        }
    };
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    let mut terminate = signal(SignalKind::terminate())?;
    // Requests are served meanwhile. Those that write wait for nothing, and are not undone.
    let warm = warm.map(|(caches, folder)| (snapshots::restore(&caches, &folder), caches, folder));
    println!("listening on http://{}", listener.local_addr()?);

    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let server = axum::serve(listener, routes::router(caches, store));
    let server =
        tokio::spawn(server.with_graceful_shutdown(async { _ = stopped.await }).into_future());
    terminate.recv().await;
    drop(stop);
    // A write that came after the save would leave an old value in it.
    let is_quiet = tokio::time::timeout(GRACE, server).await.is_ok();
    let Some((restoring, caches, folder)) = warm else { return Ok(()) };
    if !is_quiet {
        eprintln!("some requests have not finished, so the snapshots may miss their writes");
    }
    restoring.await?;
    spawn_blocking(move || snapshots::save(&caches, &folder)).await?
}

#[tokio::main]
async fn main() -> ExitCode {
    serve()
        .await
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
