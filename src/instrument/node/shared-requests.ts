/** Requests that one caller happens to start for all: exports of telemetry, and refreshes of credentials. */
import { nodeGlobal } from "../../base/realm.ts";
import { inheritedScope } from "../../core/current.ts";
import { Call } from "../base/call.ts";
import { settings } from "../base/settings.ts";

interface Telemetry {
  context?: { active(): { getValue(key: symbol): unknown } };
}

const TELEMETRY: unique symbol = Symbol.for("opentelemetry.js.api.1");
/** OpenTelemetry sets it around each export. */
const SUPPRESS_TRACING = Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");

const SHARED_URL = new RegExp(
  `^https?://(?:${[
    // OTLP, for an exporter that has no context manager.
    String.raw`[^/]+:4318/v1/(?:traces|metrics|logs)$`,
    // The metadata services of AWS, Google and Azure, at whatever address.
    String.raw`[^/]+/(?:latest/(?:api/token|meta-data/)|computeMetadata/v1/|metadata/identity/oauth2/token)`,
    // The credentials of ECS and EKS.
    String.raw`(?:169\.254\.170\.23?|\[fd00:ec2::23\])/`,
    String.raw`(?:oauth2\.googleapis\.com|sts\.googleapis\.com/v1|www\.googleapis\.com/oauth2/v4)/token`,
    String.raw`login\.microsoftonline\.com/[^/]+/oauth2/(?:v2\.0/)?token`,
  ].join("|")})`,
);

/** The services that the AWS SDK's credential providers call, as it names them in its user agent. */
const AWS_CREDENTIAL_SERVICE = / api\/(?:sts|sso|sso-oidc|signin|cognito-identity)#/;

type Globals = { [TELEMETRY]?: Telemetry };

function isExporting(): boolean {
  const telemetry = (globalThis as Globals)[TELEMETRY] ?? (nodeGlobal as Globals)[TELEMETRY];
  return telemetry?.context?.active().getValue(SUPPRESS_TRACING) === true;
}

/** It is slow enough to be asked only when the answer matters. */
export function isSharedRequest(url: string, userAgent?: unknown): boolean {
  return (
    SHARED_URL.test(url) ||
    (typeof userAgent === "string" && AWS_CREDENTIAL_SERVICE.test(userAgent)) ||
    url === process.env.AWS_CONTAINER_CREDENTIALS_FULL_URI
  );
}

/** `Call.begin` for a request, unless it is shared. A stop must ask `isSharedRequest` too. */
export function beginRequest(identity: () => string, url: string, userAgent?: unknown): Call | undefined {
  const matters = settings.sendTimeout !== undefined || (inheritedScope()?.nearestOpen()?.cancelling() ?? 0) > 0;
  if (isExporting() || (matters && isSharedRequest(url, userAgent))) return undefined;
  return Call.begin("the request", identity);
}
