"""The browser workbench. It uses only what `import p2pgrid` offers."""
