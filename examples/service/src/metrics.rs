//! The cache's counters for Prometheus, read when it scrapes.

use std::fmt;
use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get};
use chickadee::{Cache, CacheMetrics, Forecaster, NamespaceInfo};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::registry::Registry;

type Family = (&'static str, &'static str, MetricType, fn(&CacheMetrics) -> u64);

const FAMILIES: [Family; 12] = [
    ("cache_hits", "Reads that found a value.", Counter, |m| m.hits),
    ("cache_misses", "Reads that found none.", Counter, |m| m.misses),
    ("cache_loads", "Reads from the store.", Counter, |m| m.loads),
    ("cache_load_failures", "Those that failed.", Counter, |m| m.load_failures),
    ("cache_stale_hits", "Hits on a value that was due for a refresh.", Counter, |m| m.stale_hits),
    ("cache_refresh_failures", "Refreshes that failed.", Counter, |m| m.refresh_failures),
    ("cache_evictions", "Entries evicted.", Counter, |m| m.evictions),
    ("cache_cap_evictions", "Those that a namespace's own cap caused.", Counter, |m| {
        m.cap_evictions
    }),
    ("cache_expirations", "Entries expired.", Counter, |m| m.expirations),
    ("cache_entries", "Entries held.", Gauge, |m| m.entry_count as u64),
    ("cache_size_bytes", "What they are charged.", Gauge, |m| m.current_size_bytes as u64),
    ("cache_budget_bytes", "The budget that all namespaces share.", Gauge, |m| {
        m.capacity_bytes as u64
    }),
];

#[derive(Debug)]
struct Namespaces(Cache);

impl Collector for Namespaces {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let namespaces = self.0.namespaces();
        for (name, help, kind, read) in FAMILIES {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for NamespaceInfo { name, metrics, .. } in &namespaces {
                let labels = [("namespace", name.as_str())];
                let series = family.encode_family(&labels)?;
                match kind {
                    Counter => ConstCounter::new(read(metrics)).encode(series)?,
                    _ => ConstGauge::new(read(metrics)).encode(series)?,
                }
            }
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Forecast(Arc<Forecaster>);

impl Collector for Forecast {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "The hit rate at this multiple of the budget. It is too low until that is warm.";
        let mut family = encoder.encode_descriptor("cache_forecast_hit_rate", help, None, Gauge)?;
        for point in self.0.curve().map_or(Vec::new(), |curve| curve.points) {
            let labels = [("scale", point.scale.to_string()), ("warm", point.is_warm.to_string())];
            ConstGauge::new(point.hit_rate).encode(family.encode_family(&labels)?)?;
        }
        Ok(())
    }
}

pub fn route<S: Clone + Send + Sync + 'static>(
    cache: Cache,
    forecaster: Arc<Forecaster>,
) -> MethodRouter<S> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Namespaces(cache)));
    registry.register_collector(Box::new(Forecast(forecaster)));
    let registry = Arc::new(registry);
    get(async move || {
        let mut body = String::new();
        text::encode(&mut body, &registry).expect("writing to a string succeeds");
        ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body)
    })
}
