// oidc-provider, with PKCE required and rotating refresh tokens. The upstream accepts its live access tokens.
import Provider from "oidc-provider";
import { startServer } from "./server.mjs";

export async function startIdentityProvider(t, upstream, { redirect, secret }) {
  const { server, url } = await startServer(t);
  const client = {
    client_id: "operator",
    client_secret: secret,
    token_endpoint_auth_method: secret ? "client_secret_post" : "none",
    application_type: "native",
    redirect_uris: [redirect],
    grant_types: ["authorization_code", "refresh_token"],
  };
  const provider = new Provider(url, {
    clients: [client],
    pkce: { required: () => true },
    rotateRefreshToken: true,
    issueRefreshToken: () => true,
    clockTolerance: 0,
    ttl: { AccessToken: 4 },
  });
  const grants = [];
  provider.on("grant.success", (context) => grants.push(context.oidc.params.grant_type));
  server.on("request", provider.callback());
  upstream.trust(async (token) => (await provider.AccessToken.find(token)) && "healthy");
  return { url, grants, flags: ["--authorize-url", `${url}/auth`, "--token-url", `${url}/token`, "--scope", "openid"] };
}

/** Signs in and consents by plain HTTP, and gives the address that a browser would end at. */
export async function approve(url) {
  const { origin } = new URL(url);
  const cookies = new Map();
  let body;
  for (let hop = 0; hop < 12 && new URL(url).origin === origin; hop++) {
    const reply = await fetch(url, {
      method: body ? "POST" : "GET",
      body,
      redirect: "manual",
      headers: { cookie: [...cookies.values()].join("; ") },
    });
    for (const cookie of reply.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    const prompt = (await reply.text()).match(/name="prompt" value="(\w+)"/)?.[1];
    body = prompt && new URLSearchParams({ prompt, login: "operator", password: "any" });
    url = new URL(reply.headers.get("location") ?? url, url).href;
  }
  return url;
}
