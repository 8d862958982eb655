# The gateway on standalone workerd. scripts/lib/serve.mjs supplies the address and the folders.
using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "tidegate", worker = .gateway),
    (name = "kv", worker = .kv),
    (name = "drain", worker = .drain),
    (name = "pool-disk", disk = (writable = true)),
    (name = "kv-disk", disk = (writable = true)),
    (name = "internet", network = (allow = ["public", "private", "local"], tlsOptions = (trustBrowserCas = true))),
  ],
  sockets = [
    (name = "http", http = (forwardedProtoHeader = "X-Forwarded-Proto"), service = "tidegate"),
    (name = "drain", address = "127.0.0.1:0", http = (), service = "drain"),
  ],
);

# Stored data is found by uniqueKey: never change one.
const gateway :Workerd.Worker = (
  compatibilityDate = "2026-11-17",
  modules = [
    (name = "index.js", esModule = embed "../../worker/build/index.js"),
    (name = "index_bg.wasm", wasm = embed "../../worker/build/index_bg.wasm"),
  ],
  bindings = [
    (name = "POOL", durableObjectNamespace = "Pool"),
    (name = "VAULT", kvNamespace = "kv"),
    (name = "TIDEGATE_ADMIN_TOKEN", fromEnvironment = "TIDEGATE_ADMIN_TOKEN"),
    (name = "TIDEGATE_MASTER_KEY", fromEnvironment = "TIDEGATE_MASTER_KEY"),
    (name = "TIDEGATE_PREVIOUS_MASTER_KEY", fromEnvironment = "TIDEGATE_PREVIOUS_MASTER_KEY"),
    (name = "TIDEGATE_NO_BACKUP", fromEnvironment = "TIDEGATE_NO_BACKUP"),
  ],
  durableObjectNamespaces = [(className = "Pool", uniqueKey = "tidegate-pool", enableSql = true)],
  durableObjectStorage = (localDisk = "pool-disk"),
);

const kv :Workerd.Worker = (
  compatibilityDate = "2026-11-17",
  modules = [(name = "kv.mjs", esModule = embed "kv.mjs")],
  bindings = [(name = "STORE", durableObjectNamespace = "Store")],
  durableObjectNamespaces = [(className = "Store", uniqueKey = "tidegate-kv", enableSql = true)],
  durableObjectStorage = (localDisk = "kv-disk"),
);

const drain :Workerd.Worker = (
  compatibilityDate = "2026-11-17",
  modules = [(name = "drain.mjs", esModule = embed "drain.mjs")],
  bindings = [
    (name = "GATEWAY", service = "tidegate"),
    (name = "TIDEGATE_ADMIN_TOKEN", fromEnvironment = "TIDEGATE_ADMIN_TOKEN"),
  ],
);
