apiVersion: v2
name: arcgate
description: An authenticating reverse proxy for ArcGIS REST services
type: application
version: 0.2.0
appVersion: 0.2.0
